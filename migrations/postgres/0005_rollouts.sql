-- migrations/sqlite/0007_rollouts.sql explains these.

ALTER TABLE label_events ADD COLUMN evidence TEXT;
ALTER TABLE approvals ADD COLUMN to_split TEXT;

CREATE TABLE scores (
    call_id    UUID NOT NULL,
    project    TEXT COLLATE "C" NOT NULL,
    name       TEXT COLLATE "C" NOT NULL,
    millionths BIGINT NOT NULL,
    is_boolean BOOLEAN NOT NULL,
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    is_counted BOOLEAN NOT NULL,
    PRIMARY KEY (call_id, project, name)
);

CREATE INDEX waiting_scores ON scores (call_id) WHERE NOT is_counted;

CREATE TABLE score_rollups (
    prompt_id UUID NOT NULL,
    project   TEXT COLLATE "C" NOT NULL,
    hour      BIGINT NOT NULL,
    version   BIGINT NOT NULL,
    name      TEXT COLLATE "C" NOT NULL,
    moments   TEXT NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version, name)
);

CREATE INDEX score_totals ON score_rollups (prompt_id) WHERE hour = 0;

CREATE TABLE split_rollups (
    event_id UUID NOT NULL,
    metric   TEXT COLLATE "C" NOT NULL,
    version  BIGINT NOT NULL,
    moments  TEXT NOT NULL,
    PRIMARY KEY (event_id, metric, version)
);

CREATE TABLE replays (
    id             UUID PRIMARY KEY,
    project        TEXT COLLATE "C" NOT NULL,
    prompt_id      UUID NOT NULL,
    prompt_name    TEXT NOT NULL,
    version        BIGINT NOT NULL,
    status         TEXT NOT NULL,
    call_count     BIGINT NOT NULL,
    skipped        TEXT NOT NULL,
    missing        TEXT NOT NULL,
    estimated_cost BIGINT,
    max_cost       BIGINT,
    progress       TEXT NOT NULL,
    created_by     TEXT NOT NULL,
    updated_at     BIGINT NOT NULL
);

CREATE INDEX replays_by_project ON replays (project, id);

CREATE TABLE replay_pairs (
    replay_id   UUID NOT NULL REFERENCES replays ON DELETE CASCADE,
    recorded_id UUID NOT NULL,
    replayed_id UUID NOT NULL,
    PRIMARY KEY (replay_id, recorded_id)
);
