ALTER TABLE prompts ADD COLUMN protected_labels TEXT NOT NULL DEFAULT '[]'; -- JSON list

ALTER TABLE label_events ADD COLUMN approved_by TEXT;

CREATE TABLE keys (
    id                  BLOB PRIMARY KEY,
    name                TEXT NOT NULL,
    project             TEXT NOT NULL REFERENCES projects,
    scope               TEXT NOT NULL,
    role                TEXT NOT NULL,
    prompts             TEXT,          -- JSON list of globs; null for all
    expand              TEXT,
    strict              INTEGER,
    hash                TEXT NOT NULL, -- SHA-256 of the secret
    hint                TEXT NOT NULL,
    previous_hash       TEXT,          -- of the secret before the last rotation
    previous_expires_at INTEGER,
    expires_at          INTEGER,
    revoked_at          INTEGER,
    created_by          TEXT NOT NULL,
    created_at          INTEGER NOT NULL
) STRICT;

CREATE TABLE approvals (
    id               BLOB PRIMARY KEY,
    project          TEXT NOT NULL,
    prompt_id        BLOB NOT NULL REFERENCES prompts ON DELETE CASCADE,
    prompt_name      TEXT NOT NULL,
    label            TEXT NOT NULL,
    from_version     INTEGER,
    to_version       INTEGER,
    reason           TEXT,
    force            INTEGER NOT NULL,
    requested_by     TEXT NOT NULL,
    requested_by_key BLOB NOT NULL,
    created_at       INTEGER NOT NULL,
    status           TEXT NOT NULL,
    decided_by       TEXT,
    decided_at       INTEGER,
    decision_reason  TEXT,
    event_id         BLOB
) STRICT;

CREATE INDEX approvals_by_prompt ON approvals (prompt_id);
CREATE INDEX pending_approvals ON approvals (id) WHERE status = 'pending';

-- It has no foreign key, since an entry outlives its subject.
CREATE TABLE audit_log (
    position   INTEGER PRIMARY KEY AUTOINCREMENT,
    id         BLOB NOT NULL UNIQUE,
    action     TEXT NOT NULL,
    project    TEXT NOT NULL,
    subject    TEXT NOT NULL,
    subject_id BLOB,
    details    TEXT NOT NULL, -- JSON object
    forced     INTEGER NOT NULL,
    actor      TEXT NOT NULL,
    actor_key  BLOB NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;

CREATE INDEX audit_log_by_project ON audit_log (project, position);
CREATE INDEX audit_log_by_subject ON audit_log (subject_id, position);

CREATE TABLE webhooks (
    id         BLOB PRIMARY KEY,
    project    TEXT NOT NULL,
    scope      TEXT NOT NULL,
    url        TEXT NOT NULL,
    events     TEXT NOT NULL, -- JSON list of globs
    secret     BLOB NOT NULL, -- signing needs it whole
    created_by TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;

-- The outbox. A row is written in the transaction of the change that it tells of.
CREATE TABLE deliveries (
    webhook_id      BLOB NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    event_id        BLOB NOT NULL REFERENCES audit_log (id),
    status          TEXT NOT NULL,
    attempts        INTEGER NOT NULL,
    next_attempt_at INTEGER, -- null unless it is pending
    last_attempt_at INTEGER,
    last_result     TEXT,
    PRIMARY KEY (webhook_id, event_id)
) STRICT, WITHOUT ROWID;

CREATE INDEX pending_deliveries ON deliveries (webhook_id, next_attempt_at, event_id)
    WHERE next_attempt_at IS NOT NULL;

-- The calls of each recent batch, for readers that follow calls in the order in which they end.
CREATE TABLE arrivals (
    position  INTEGER PRIMARY KEY AUTOINCREMENT,
    call_ids  BLOB NOT NULL, -- 16 bytes each
    stored_at INTEGER NOT NULL
) STRICT;

ALTER TABLE calls ADD COLUMN source TEXT NOT NULL DEFAULT 'proxy';

-- The source joins the primary key, which SQLite can change only by copying.
ALTER TABLE usage_rollups RENAME TO old_usage_rollups;

CREATE TABLE usage_rollups (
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

INSERT INTO usage_rollups SELECT 'proxy', * FROM old_usage_rollups;

DROP TABLE old_usage_rollups;

CREATE INDEX calls_by_source ON calls (source) WHERE source <> 'proxy';
