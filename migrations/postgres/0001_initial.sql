-- The tables and columns are those of migrations/sqlite, which explains them. Times are milliseconds since
-- the Unix epoch, durations microseconds, and money billionths of a US dollar. JSON is TEXT, since JSONB
-- would reorder keys and refuse \u0000. Text that is sorted or indexed compares as bytes, as SQLite's does.

CREATE TABLE projects (
    name       TEXT COLLATE "C" PRIMARY KEY,
    created_at BIGINT NOT NULL
);

INSERT INTO projects VALUES ('default', extract(epoch FROM now()) * 1000);

CREATE TABLE prompts (
    id               UUID PRIMARY KEY,
    project          TEXT COLLATE "C" NOT NULL REFERENCES projects,
    name             TEXT COLLATE "C" NOT NULL,
    scope            TEXT NOT NULL,
    prompt_type      TEXT NOT NULL,
    description      TEXT NOT NULL,
    tags             TEXT NOT NULL,
    created_by       TEXT NOT NULL,
    created_at       BIGINT NOT NULL,
    updated_at       BIGINT NOT NULL,
    protected_labels TEXT NOT NULL,
    UNIQUE (project, name)
);

CREATE UNIQUE INDEX organization_prompt_names ON prompts (name) WHERE scope = 'organization';

CREATE TABLE prompt_versions (
    id             UUID PRIMARY KEY,
    prompt_id      UUID NOT NULL REFERENCES prompts ON DELETE CASCADE,
    version        BIGINT NOT NULL,
    content        BYTEA NOT NULL,
    content_hash   TEXT NOT NULL,
    config         TEXT NOT NULL,
    commit_message TEXT NOT NULL,
    author         TEXT NOT NULL,
    tags           TEXT NOT NULL,
    active         BOOLEAN NOT NULL,
    created_at     BIGINT NOT NULL,
    UNIQUE (prompt_id, version)
);

CREATE TABLE labels (
    prompt_id UUID NOT NULL REFERENCES prompts ON DELETE CASCADE,
    label     TEXT COLLATE "C" NOT NULL,
    version   BIGINT NOT NULL,
    split     TEXT,
    event_id  UUID NOT NULL,
    PRIMARY KEY (prompt_id, label)
);

-- Here, in audit_log and in arrivals, the writer numbers the rows under a lock. A sequence would leave
-- gaps, and could commit out of order.
CREATE TABLE label_events (
    position                  BIGINT PRIMARY KEY,
    id                        UUID NOT NULL UNIQUE,
    prompt_id                 UUID NOT NULL REFERENCES prompts ON DELETE CASCADE,
    label                     TEXT NOT NULL,
    action                    TEXT NOT NULL,
    from_version              BIGINT,
    from_split                TEXT,
    to_version                BIGINT,
    to_split                  TEXT,
    actor                     TEXT NOT NULL,
    reason                    TEXT,
    rolled_back_from_event_id UUID,
    created_at                BIGINT NOT NULL,
    approved_by               TEXT
);

CREATE INDEX label_events_by_prompt ON label_events (prompt_id, position);

CREATE TABLE keys (
    id                  UUID PRIMARY KEY,
    name                TEXT NOT NULL,
    project             TEXT COLLATE "C" NOT NULL REFERENCES projects,
    scope               TEXT NOT NULL,
    role                TEXT NOT NULL,
    prompts             TEXT,
    expand              TEXT,
    strict              BOOLEAN,
    hash                TEXT NOT NULL,
    hint                TEXT NOT NULL,
    previous_hash       TEXT,
    previous_expires_at BIGINT,
    expires_at          BIGINT,
    revoked_at          BIGINT,
    created_by          TEXT NOT NULL,
    created_at          BIGINT NOT NULL
);

CREATE TABLE approvals (
    id               UUID PRIMARY KEY,
    project          TEXT NOT NULL,
    prompt_id        UUID NOT NULL REFERENCES prompts ON DELETE CASCADE,
    prompt_name      TEXT NOT NULL,
    label            TEXT NOT NULL,
    from_version     BIGINT,
    to_version       BIGINT,
    reason           TEXT,
    force            BOOLEAN NOT NULL,
    requested_by     TEXT NOT NULL,
    requested_by_key UUID NOT NULL,
    created_at       BIGINT NOT NULL,
    status           TEXT NOT NULL,
    decided_by       TEXT,
    decided_at       BIGINT,
    decision_reason  TEXT,
    event_id         UUID
);

CREATE INDEX approvals_by_prompt ON approvals (prompt_id);
CREATE INDEX pending_approvals ON approvals (id) WHERE status = 'pending';

CREATE TABLE audit_log (
    position   BIGINT PRIMARY KEY,
    id         UUID NOT NULL UNIQUE,
    action     TEXT NOT NULL,
    project    TEXT COLLATE "C" NOT NULL,
    subject    TEXT NOT NULL,
    subject_id UUID,
    details    TEXT NOT NULL,
    forced     BOOLEAN NOT NULL,
    actor      TEXT NOT NULL,
    actor_key  UUID NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE INDEX audit_log_by_project ON audit_log (project, position);
CREATE INDEX audit_log_by_subject ON audit_log (subject_id, position);

CREATE TABLE webhooks (
    id         UUID PRIMARY KEY,
    project    TEXT NOT NULL,
    scope      TEXT NOT NULL,
    url        TEXT NOT NULL,
    events     TEXT NOT NULL,
    secret     BYTEA NOT NULL,
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    busy_until BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE deliveries (
    webhook_id      UUID NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    event_id        UUID NOT NULL REFERENCES audit_log (id),
    status          TEXT NOT NULL,
    attempts        BIGINT NOT NULL,
    next_attempt_at BIGINT,
    last_attempt_at BIGINT,
    last_result     TEXT,
    PRIMARY KEY (webhook_id, event_id)
);

CREATE INDEX pending_deliveries ON deliveries (webhook_id, next_attempt_at, event_id)
    WHERE next_attempt_at IS NOT NULL;

CREATE TABLE jobs (
    name       TEXT PRIMARY KEY,
    started_at BIGINT NOT NULL
);

-- A call's ID begins with its time, so a range of IDs is a range of time. The gateway makes the partitions.
CREATE TABLE calls (
    id                  UUID PRIMARY KEY,
    started_at          BIGINT NOT NULL,
    project             TEXT COLLATE "C" NOT NULL,
    key_name            TEXT COLLATE "C",
    agent               TEXT COLLATE "C",
    end_user            TEXT COLLATE "C",
    session             TEXT COLLATE "C",
    endpoint            TEXT COLLATE "C" NOT NULL,
    provider            TEXT COLLATE "C",
    model               TEXT COLLATE "C",
    stream              BOOLEAN NOT NULL,
    status              BIGINT NOT NULL,
    outcome             TEXT COLLATE "C" NOT NULL,
    error_code          TEXT,
    attempts            TEXT NOT NULL,
    latency_us          BIGINT NOT NULL,
    ttft_us             BIGINT,
    input_tokens        BIGINT,
    output_tokens       BIGINT,
    cached_input_tokens BIGINT,
    cache_write_tokens  BIGINT,
    reasoning_tokens    BIGINT,
    usage_source        TEXT NOT NULL,
    cost                BIGINT,
    prompt_hash         TEXT COLLATE "C",
    fingerprint         TEXT COLLATE "C",
    prompt_name         TEXT COLLATE "C",
    prompt_version      BIGINT,
    prompts             TEXT NOT NULL,
    source              TEXT COLLATE "C" NOT NULL
) PARTITION BY RANGE (id);

CREATE INDEX calls_by_project ON calls (project, source, id);
CREATE INDEX calls_by_prompt_hash ON calls (prompt_hash, id) WHERE prompt_hash IS NOT NULL;
CREATE INDEX calls_by_fingerprint ON calls (fingerprint, id) WHERE fingerprint IS NOT NULL;
CREATE INDEX calls_by_session ON calls (session, id) WHERE session IS NOT NULL;
CREATE INDEX calls_by_user ON calls (end_user, id) WHERE end_user IS NOT NULL;
CREATE INDEX calls_by_outcome ON calls (outcome, id) WHERE outcome <> 'ok';
CREATE INDEX calls_by_agent ON calls (agent, id) WHERE agent IS NOT NULL;
CREATE INDEX calls_by_key ON calls (key_name, id) WHERE key_name IS NOT NULL;
CREATE INDEX calls_by_model ON calls (model, id) WHERE model IS NOT NULL;

CREATE TABLE call_prompts (
    prompt_id UUID NOT NULL,
    call_id   UUID NOT NULL,
    version   BIGINT NOT NULL,
    PRIMARY KEY (prompt_id, call_id, version)
) PARTITION BY RANGE (call_id);

CREATE TABLE call_bodies (
    call_id UUID PRIMARY KEY,
    packed  BYTEA NOT NULL
) PARTITION BY RANGE (call_id);

-- It is compressed already.
ALTER TABLE call_bodies ALTER packed SET STORAGE EXTERNAL;

CREATE TABLE arrivals (
    position  BIGINT PRIMARY KEY,
    call_ids  BYTEA NOT NULL,
    stored_at BIGINT NOT NULL
);

-- The room left in each page lets a total be updated where it is.
CREATE TABLE usage_rollups (
    source              TEXT COLLATE "C" NOT NULL,
    project             TEXT COLLATE "C" NOT NULL,
    hour                BIGINT NOT NULL,
    key_name            TEXT COLLATE "C" NOT NULL,
    agent               TEXT COLLATE "C" NOT NULL,
    endpoint            TEXT COLLATE "C" NOT NULL,
    provider            TEXT COLLATE "C" NOT NULL,
    model               TEXT COLLATE "C" NOT NULL,
    outcome             TEXT COLLATE "C" NOT NULL,
    prompt_name         TEXT COLLATE "C" NOT NULL,
    prompt_version      BIGINT NOT NULL,
    call_count          BIGINT NOT NULL,
    error_count         BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    cache_write_tokens  BIGINT NOT NULL,
    reasoning_tokens    BIGINT NOT NULL,
    priced_count        BIGINT NOT NULL,
    cost                BIGINT NOT NULL,
    PRIMARY KEY (source, project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name,
                 prompt_version)
) WITH (fillfactor = 70);

CREATE TABLE daily_usage_rollups (LIKE usage_rollups INCLUDING ALL) WITH (fillfactor = 70);

CREATE TABLE version_rollups (
    prompt_id           UUID NOT NULL,
    project             TEXT COLLATE "C" NOT NULL,
    hour                BIGINT NOT NULL,
    version             BIGINT NOT NULL,
    call_count          BIGINT NOT NULL,
    error_count         BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    cache_write_tokens  BIGINT NOT NULL,
    reasoning_tokens    BIGINT NOT NULL,
    priced_count        BIGINT NOT NULL,
    cost                BIGINT NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version)
) WITH (fillfactor = 70);

CREATE TABLE version_timings (
    prompt_id  UUID NOT NULL,
    project    TEXT COLLATE "C" NOT NULL,
    hour       BIGINT NOT NULL,
    version    BIGINT NOT NULL,
    timing     TEXT COLLATE "C" NOT NULL,
    bucket     BIGINT NOT NULL,
    call_count BIGINT NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version, timing, bucket)
) WITH (fillfactor = 70);

CREATE TABLE daily_version_timings (LIKE version_timings INCLUDING ALL) WITH (fillfactor = 70);

CREATE TABLE clusters (
    project     TEXT COLLATE "C" NOT NULL,
    fingerprint TEXT COLLATE "C" NOT NULL,
    prompt_hash TEXT NOT NULL,
    sample      BYTEA,
    first_seen  BIGINT NOT NULL,
    last_seen   BIGINT NOT NULL,
    PRIMARY KEY (project, fingerprint)
);

CREATE INDEX cluster_samples_by_age ON clusters (last_seen) WHERE sample IS NOT NULL;
CREATE INDEX textless_clusters_by_age ON clusters (last_seen) WHERE sample IS NULL;

CREATE TABLE cluster_rollups (
    project             TEXT COLLATE "C" NOT NULL,
    fingerprint         TEXT COLLATE "C" NOT NULL,
    hour                BIGINT NOT NULL,
    agent               TEXT COLLATE "C" NOT NULL,
    model               TEXT COLLATE "C" NOT NULL,
    call_count          BIGINT NOT NULL,
    error_count         BIGINT NOT NULL,
    input_tokens        BIGINT NOT NULL,
    output_tokens       BIGINT NOT NULL,
    cached_input_tokens BIGINT NOT NULL,
    cache_write_tokens  BIGINT NOT NULL,
    reasoning_tokens    BIGINT NOT NULL,
    priced_count        BIGINT NOT NULL,
    cost                BIGINT NOT NULL,
    PRIMARY KEY (project, fingerprint, hour, agent, model)
) WITH (fillfactor = 70);

CREATE TABLE ignored_clusters (
    project     TEXT COLLATE "C" NOT NULL,
    fingerprint TEXT COLLATE "C" NOT NULL,
    note        TEXT,
    ignored_by  TEXT NOT NULL,
    ignored_at  BIGINT NOT NULL,
    expires_at  BIGINT,
    PRIMARY KEY (project, fingerprint)
);
