ALTER TABLE keys ADD COLUMN person TEXT; -- JSON; set if the row is someone who signs in through the identity provider
ALTER TABLE keys ADD COLUMN owners TEXT NOT NULL DEFAULT '[]'; -- JSON: the IDs of the people who may have its secret

-- Daily totals of the calls that have a user. `hour` is the day's first.
CREATE TABLE user_rollups (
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
    id         BLOB PRIMARY KEY,
    user_hash  INTEGER NOT NULL, -- of the project and the user
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX erasures_by_age ON erasures (created_at);
