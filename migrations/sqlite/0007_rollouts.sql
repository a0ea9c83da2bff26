ALTER TABLE label_events ADD COLUMN evidence TEXT; -- JSON: the figures on which a guard acted
ALTER TABLE approvals ADD COLUMN to_split TEXT;    -- JSON

-- A score may come before its call. It is counted in the rollups once both are there.
CREATE TABLE scores (
    call_id    BLOB NOT NULL,
    project    TEXT NOT NULL,
    name       TEXT NOT NULL,
    millionths INTEGER NOT NULL,
    is_boolean INTEGER NOT NULL,
    created_by TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    is_counted INTEGER NOT NULL,
    PRIMARY KEY (call_id, project, name)
) STRICT, WITHOUT ROWID;

CREATE INDEX waiting_scores ON scores (call_id) WHERE NOT is_counted;

-- `moments` is JSON: a count, a sum and a sum of squares, in integers too large for a column.
CREATE TABLE score_rollups (
    prompt_id BLOB NOT NULL,
    project   TEXT NOT NULL,
    hour      INTEGER NOT NULL, -- of the calls; 0 for all time
    version   INTEGER NOT NULL,
    name      TEXT NOT NULL,
    moments   TEXT NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version, name)
) STRICT, WITHOUT ROWID;

CREATE INDEX score_totals ON score_rollups (prompt_id) WHERE hour = 0;

-- The calls whose version the split of one label event chose.
CREATE TABLE split_rollups (
    event_id BLOB NOT NULL,
    metric   TEXT NOT NULL,
    version  INTEGER NOT NULL,
    moments  TEXT NOT NULL,
    PRIMARY KEY (event_id, metric, version)
) STRICT, WITHOUT ROWID;

CREATE TABLE replays (
    id             BLOB PRIMARY KEY,
    project        TEXT NOT NULL,
    prompt_id      BLOB NOT NULL,
    prompt_name    TEXT NOT NULL,
    version        INTEGER NOT NULL,
    status         TEXT NOT NULL,
    call_count     INTEGER NOT NULL,
    skipped        TEXT NOT NULL, -- JSON: counts by reason
    missing        TEXT NOT NULL, -- JSON: the variables that have no value
    estimated_cost INTEGER,
    max_cost       INTEGER,
    progress       TEXT NOT NULL, -- JSON: the totals of both sides so far
    created_by     TEXT NOT NULL,
    updated_at     INTEGER NOT NULL
) STRICT;

CREATE INDEX replays_by_project ON replays (project, id);

-- The outputs are in the two calls' bodies, and expire with them.
CREATE TABLE replay_pairs (
    replay_id   BLOB NOT NULL REFERENCES replays ON DELETE CASCADE,
    recorded_id BLOB NOT NULL,
    replayed_id BLOB NOT NULL,
    PRIMARY KEY (replay_id, recorded_id)
) STRICT, WITHOUT ROWID;
