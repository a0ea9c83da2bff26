-- The row with an empty name is minus the sum of the others. Added to the day's usage, it gives the calls with no user.
INSERT INTO user_rollups
SELECT source, project, hour, '', -sum(call_count), -sum(error_count), -sum(input_tokens), -sum(output_tokens),
    -sum(cached_input_tokens), -sum(cache_write_tokens), -sum(reasoning_tokens), -sum(priced_count), -sum(cost)
FROM user_rollups GROUP BY 1, 2, 3;

-- The same totals by week. Weeks are counted from 1 January 1970, so they start on Thursdays.
CREATE TABLE weekly_user_rollups (
    source              TEXT NOT NULL,
    project             TEXT NOT NULL,
    hour                INTEGER NOT NULL,
    end_user            TEXT NOT NULL,
    call_count          INTEGER NOT NULL,
    error_count         INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    cache_write_tokens  INTEGER NOT NULL,
    reasoning_tokens    INTEGER NOT NULL,
    priced_count        INTEGER NOT NULL,
    cost                INTEGER NOT NULL,
    PRIMARY KEY (source, project, hour, end_user)
) STRICT, WITHOUT ROWID;

INSERT INTO weekly_user_rollups
SELECT source, project, hour - hour % 604800000, end_user, sum(call_count), sum(error_count), sum(input_tokens), sum(output_tokens),
    sum(cached_input_tokens), sum(cache_write_tokens), sum(reasoning_tokens), sum(priced_count), sum(cost)
FROM user_rollups GROUP BY 1, 2, 3, 4;
