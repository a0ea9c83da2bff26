-- The row with an empty name is minus the sum of the others. Added to the day's usage, it gives the calls with no user.
INSERT INTO user_rollups
SELECT source, project, hour, '', -sum(call_count), -sum(error_count), -sum(input_tokens), -sum(output_tokens),
    -sum(cached_input_tokens), -sum(cache_write_tokens), -sum(reasoning_tokens), -sum(priced_count), -sum(cost)
FROM user_rollups GROUP BY 1, 2, 3;

-- The same totals by week. Weeks are counted from 1 January 1970, so they start on Thursdays.
CREATE TABLE weekly_user_rollups (
    source              TEXT COLLATE "C" NOT NULL,
    project             TEXT COLLATE "C" NOT NULL,
    hour                BIGINT NOT NULL,
    end_user            TEXT COLLATE "C" NOT NULL,
    call_count          BIGINT NOT NULL,
    error_count         BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    cache_write_tokens  BIGINT NOT NULL,
    reasoning_tokens    BIGINT NOT NULL,
    priced_count        BIGINT NOT NULL,
    cost                BIGINT NOT NULL,
    PRIMARY KEY (source, project, hour, end_user)
) WITH (fillfactor = 70);

INSERT INTO weekly_user_rollups
SELECT source, project, hour - hour % 604800000, end_user, sum(call_count), sum(error_count), sum(input_tokens), sum(output_tokens),
    sum(cached_input_tokens), sum(cache_write_tokens), sum(reasoning_tokens), sum(priced_count), sum(cost)
FROM user_rollups GROUP BY 1, 2, 3, 4;
