ALTER TABLE keys ADD COLUMN person TEXT; -- JSON; set if the row is someone who signs in through the identity provider
ALTER TABLE keys ADD COLUMN owners TEXT NOT NULL DEFAULT '[]'; -- JSON: the IDs of the people who may have its secret

-- Daily totals of the calls that have a user. `hour` is the day's first.
CREATE TABLE user_rollups (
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

INSERT INTO user_rollups
SELECT source, project, started_at - started_at % 86400000, end_user, count(*),
    sum(CASE WHEN outcome IN ('ok', 'cancelled') THEN 0 ELSE 1 END), coalesce(sum(input_tokens), 0),
    coalesce(sum(output_tokens), 0), coalesce(sum(cached_input_tokens), 0), coalesce(sum(cache_write_tokens), 0),
    coalesce(sum(reasoning_tokens), 0), count(cost), coalesce(sum(cost), 0)
FROM calls WHERE end_user <> '' GROUP BY 1, 2, 3, 4;

CREATE INDEX calls_in_sessions ON calls (project, id) WHERE session IS NOT NULL;
CREATE INDEX replay_pairs_by_call ON replay_pairs (recorded_id);

-- A call that reaches the database after its user was erased is erased too.
CREATE TABLE erasures (
    id         UUID PRIMARY KEY,
    user_hash  BIGINT NOT NULL, -- of the project and the user
    created_at BIGINT NOT NULL
);
CREATE INDEX erasures_by_age ON erasures (created_at);
