ALTER TABLE prompts ADD COLUMN gates TEXT NOT NULL DEFAULT '{}'; -- JSON, by label
ALTER TABLE prompts ADD COLUMN live_scoring TEXT NOT NULL DEFAULT '[]'; -- JSON

ALTER TABLE scores ADD COLUMN evaluator_id UUID; -- null if a person or an app gave the score
ALTER TABLE scores ADD COLUMN reason TEXT;
CREATE INDEX scores_by_evaluator ON scores (evaluator_id, call_id) WHERE evaluator_id IS NOT NULL;
CREATE INDEX scores_with_reasons ON scores (call_id) WHERE reason IS NOT NULL;

CREATE TABLE evaluators (
    id          UUID PRIMARY KEY,
    project     TEXT COLLATE "C" NOT NULL,
    name        TEXT COLLATE "C" NOT NULL,
    description TEXT NOT NULL,
    settings    TEXT NOT NULL, -- JSON: the kind, and its settings
    revision    BIGINT NOT NULL,
    secret      BYTEA,
    created_by  TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    updated_at  BIGINT NOT NULL,
    UNIQUE (project, name)
);

CREATE TABLE experiments (
    id                 UUID PRIMARY KEY,
    project            TEXT COLLATE "C" NOT NULL,
    prompt_id          UUID NOT NULL,
    prompt_name        TEXT NOT NULL,
    dataset_id         UUID NOT NULL,
    dataset_name       TEXT NOT NULL,
    dataset_updated_at BIGINT NOT NULL,
    snapshot_id        UUID NOT NULL,
    item_count         BIGINT NOT NULL,
    setup              TEXT NOT NULL, -- JSON: the versions, the evaluators and the model
    status             TEXT NOT NULL,
    error              TEXT,
    estimated_cost     BIGINT,
    max_cost           BIGINT,
    summary            TEXT NOT NULL, -- JSON: the totals and comparisons so far
    key_id             UUID NOT NULL,
    has_provider_key   BOOLEAN NOT NULL,
    created_by         TEXT NOT NULL,
    updated_at         BIGINT NOT NULL
);

CREATE INDEX experiments_by_project ON experiments (project, id);
CREATE INDEX experiments_by_prompt ON experiments (prompt_id, id);
CREATE INDEX experiments_by_dataset ON experiments (dataset_id, dataset_updated_at);
CREATE INDEX running_experiments ON experiments (id) WHERE status = 'running';

-- Copies of dataset_items, as experiments found them. Here dataset_id is an experiment's snapshot_id.
CREATE TABLE snapshot_items (
    id         UUID NOT NULL,
    dataset_id UUID NOT NULL,
    call_id    UUID,
    end_user   TEXT,
    created_at BIGINT NOT NULL,
    size       BIGINT NOT NULL,
    content    TEXT NOT NULL,
    PRIMARY KEY (dataset_id, id)
);

CREATE TABLE experiment_results (
    experiment_id UUID NOT NULL REFERENCES experiments ON DELETE CASCADE,
    item_id       UUID NOT NULL,
    sort_key      BIGINT NOT NULL,
    cost          BIGINT NOT NULL,
    size          BIGINT NOT NULL,
    generations   TEXT NOT NULL, -- JSON: each version's outputs, with their scores
    PRIMARY KEY (experiment_id, item_id)
);

CREATE INDEX experiment_results_in_order ON experiment_results (experiment_id, sort_key, item_id);

-- Live calls that were sampled, and are not scored yet.
CREATE TABLE scoring_queue (
    prompt_id    UUID NOT NULL,
    evaluator_id UUID NOT NULL,
    call_id      UUID NOT NULL,
    PRIMARY KEY (prompt_id, evaluator_id, call_id)
);

CREATE TABLE scoring_days (
    prompt_id     UUID NOT NULL,
    evaluator_id  UUID NOT NULL,
    day           BIGINT NOT NULL,
    scored_count  BIGINT NOT NULL,
    failed_count  BIGINT NOT NULL,
    skipped_count BIGINT NOT NULL,
    cost          BIGINT NOT NULL,
    highest_cost  BIGINT NOT NULL,
    last_error    TEXT,
    PRIMARY KEY (prompt_id, evaluator_id, day)
);
