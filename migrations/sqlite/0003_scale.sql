-- Whole days, so that a month's figures take 30 rows where they would take 720. `hour` is the day's first.

CREATE TABLE daily_usage_rollups (
    source              TEXT NOT NULL,
    project             TEXT NOT NULL,
    hour                INTEGER NOT NULL,
    key_name            TEXT NOT NULL,
    agent               TEXT NOT NULL,
    endpoint            TEXT NOT NULL,
    provider            TEXT NOT NULL,
    model               TEXT NOT NULL,
    outcome             TEXT NOT NULL,
    prompt_name         TEXT NOT NULL,
    prompt_version      INTEGER NOT NULL,
    call_count          INTEGER NOT NULL,
    error_count         INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    cache_write_tokens  INTEGER NOT NULL,
    reasoning_tokens    INTEGER NOT NULL,
    priced_count        INTEGER NOT NULL,
    cost                INTEGER NOT NULL,
    PRIMARY KEY (source, project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name,
                 prompt_version)
) STRICT, WITHOUT ROWID;

INSERT INTO daily_usage_rollups
SELECT source, project, hour - hour % 86400000, key_name, agent, endpoint, provider, model, outcome, prompt_name,
       prompt_version, sum(call_count), sum(error_count), sum(input_tokens), sum(output_tokens),
       sum(cached_input_tokens), sum(cache_write_tokens), sum(reasoning_tokens), sum(priced_count), sum(cost)
FROM usage_rollups GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11;

-- A prompt's timings are the sum of its versions'.
DELETE FROM version_timings WHERE version = 0;

CREATE TABLE daily_version_timings (
    prompt_id  BLOB NOT NULL,
    project    TEXT NOT NULL,
    hour       INTEGER NOT NULL,
    version    INTEGER NOT NULL,
    timing     TEXT NOT NULL,
    bucket     INTEGER NOT NULL,
    call_count INTEGER NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version, timing, bucket)
) STRICT, WITHOUT ROWID;

INSERT INTO daily_version_timings
SELECT prompt_id, project, hour - hour % 86400000, version, timing, bucket, sum(call_count)
FROM version_timings GROUP BY 1, 2, 3, 4, 5, 6;

-- One for each filter. Each ends in the ID, so that it gives the newest calls first.

DROP INDEX calls_by_prompt_hash;
DROP INDEX calls_by_fingerprint;
DROP INDEX calls_by_source;

CREATE INDEX calls_by_project ON calls (project, source, id);
CREATE INDEX calls_by_prompt_hash ON calls (prompt_hash, id) WHERE prompt_hash IS NOT NULL;
CREATE INDEX calls_by_fingerprint ON calls (fingerprint, id) WHERE fingerprint IS NOT NULL;
CREATE INDEX calls_by_session ON calls (session, id) WHERE session IS NOT NULL;
CREATE INDEX calls_by_user ON calls (end_user, id) WHERE end_user IS NOT NULL;
CREATE INDEX calls_by_outcome ON calls (outcome, id) WHERE outcome <> 'ok';
CREATE INDEX calls_by_agent ON calls (agent, id) WHERE agent IS NOT NULL;
CREATE INDEX calls_by_key ON calls (key_name, id) WHERE key_name IS NOT NULL;
CREATE INDEX calls_by_model ON calls (model, id) WHERE model IS NOT NULL;

CREATE INDEX textless_clusters_by_age ON clusters (last_seen) WHERE sample IS NULL;

-- Until then, some gateway is making an attempt.
ALTER TABLE webhooks ADD COLUMN busy_until INTEGER NOT NULL DEFAULT 0;

-- When some gateway last began each background job.
CREATE TABLE jobs (
    name       TEXT PRIMARY KEY,
    started_at INTEGER NOT NULL
) STRICT;

-- It has a row only in snapshot.db: which database that is a copy of, and as of which audit entry.
CREATE TABLE copy_of (
    origin   TEXT PRIMARY KEY,
    position INTEGER NOT NULL,
    id       BLOB NOT NULL
) STRICT;
