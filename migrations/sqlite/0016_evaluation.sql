ALTER TABLE prompts ADD COLUMN gates TEXT NOT NULL DEFAULT '{}'; -- JSON, by label
ALTER TABLE prompts ADD COLUMN live_scoring TEXT NOT NULL DEFAULT '[]'; -- JSON

ALTER TABLE scores ADD COLUMN evaluator_id BLOB; -- null if a person or an app gave the score
ALTER TABLE scores ADD COLUMN reason TEXT;
CREATE INDEX scores_by_evaluator ON scores (evaluator_id, call_id) WHERE evaluator_id IS NOT NULL;
CREATE INDEX scores_with_reasons ON scores (call_id) WHERE reason IS NOT NULL;

CREATE TABLE evaluators (
    id          BLOB PRIMARY KEY,
    project     TEXT NOT NULL,
    name        TEXT NOT NULL,
    description TEXT NOT NULL,
    settings    TEXT NOT NULL, -- JSON: the kind, and its settings
    revision    INTEGER NOT NULL,
    secret      BLOB,
    created_by  TEXT NOT NULL,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL,
    UNIQUE (project, name)
) STRICT;

CREATE TABLE experiments (
    id                 BLOB PRIMARY KEY,
    project            TEXT NOT NULL,
    prompt_id          BLOB NOT NULL,
    prompt_name        TEXT NOT NULL,
    dataset_id         BLOB NOT NULL,
    dataset_name       TEXT NOT NULL,
    dataset_updated_at INTEGER NOT NULL,
    snapshot_id        BLOB NOT NULL,
    item_count         INTEGER NOT NULL,
    setup              TEXT NOT NULL, -- JSON: the versions, the evaluators and the model
    status             TEXT NOT NULL,
    error              TEXT,
    estimated_cost     INTEGER,
    max_cost           INTEGER,
    summary            TEXT NOT NULL, -- JSON: the totals and comparisons so far
    key_id             BLOB NOT NULL,
    has_provider_key   INTEGER NOT NULL,
    created_by         TEXT NOT NULL,
    updated_at         INTEGER NOT NULL
) STRICT;

CREATE INDEX experiments_by_project ON experiments (project, id);
CREATE INDEX experiments_by_prompt ON experiments (prompt_id, id);
CREATE INDEX experiments_by_dataset ON experiments (dataset_id, dataset_updated_at);
CREATE INDEX running_experiments ON experiments (id) WHERE status = 'running';

-- Copies of dataset_items, as experiments found them. Here dataset_id is an experiment's snapshot_id.
CREATE TABLE snapshot_items (
    id         BLOB NOT NULL,
    dataset_id BLOB NOT NULL,
    call_id    BLOB,
    end_user   TEXT,
    created_at INTEGER NOT NULL,
    size       INTEGER NOT NULL,
    content    TEXT NOT NULL,
    PRIMARY KEY (dataset_id, id)
) STRICT;

CREATE TABLE experiment_results (
    experiment_id BLOB NOT NULL REFERENCES experiments ON DELETE CASCADE,
    item_id       BLOB NOT NULL,
    sort_key      INTEGER NOT NULL,
    cost          INTEGER NOT NULL,
    size          INTEGER NOT NULL,
    generations   TEXT NOT NULL, -- JSON: each version's outputs, with their scores
    PRIMARY KEY (experiment_id, item_id)
) STRICT;

CREATE INDEX experiment_results_in_order ON experiment_results (experiment_id, sort_key, item_id);

-- Live calls that were sampled, and are not scored yet.
CREATE TABLE scoring_queue (
    prompt_id    BLOB NOT NULL,
    evaluator_id BLOB NOT NULL,
    call_id      BLOB NOT NULL,
    PRIMARY KEY (prompt_id, evaluator_id, call_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE scoring_days (
    prompt_id     BLOB NOT NULL,
    evaluator_id  BLOB NOT NULL,
    day           INTEGER NOT NULL,
    scored_count  INTEGER NOT NULL,
    failed_count  INTEGER NOT NULL,
    skipped_count INTEGER NOT NULL,
    cost          INTEGER NOT NULL,
    highest_cost  INTEGER NOT NULL,
    last_error    TEXT,
    PRIMARY KEY (prompt_id, evaluator_id, day)
) STRICT, WITHOUT ROWID;
