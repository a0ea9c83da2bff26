-- Times are milliseconds since the Unix epoch, durations are microseconds, and money is billionths
-- of a US dollar. UUIDs are 16 bytes.

CREATE TABLE projects (
    name       TEXT PRIMARY KEY,
    created_at INTEGER NOT NULL
) STRICT;

INSERT INTO projects VALUES ('default', unixepoch() * 1000);

CREATE TABLE prompts (
    id          BLOB PRIMARY KEY,
    project     TEXT NOT NULL REFERENCES projects,
    name        TEXT NOT NULL,
    scope       TEXT NOT NULL,
    prompt_type TEXT NOT NULL,
    description TEXT NOT NULL,
    tags        TEXT NOT NULL, -- JSON list
    created_by  TEXT NOT NULL,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL,
    UNIQUE (project, name)
) STRICT;

CREATE UNIQUE INDEX organization_prompt_names ON prompts (name) WHERE scope = 'organization';

CREATE TABLE prompt_versions (
    id             BLOB PRIMARY KEY,
    prompt_id      BLOB NOT NULL REFERENCES prompts ON DELETE CASCADE,
    version        INTEGER NOT NULL,
    content        BLOB NOT NULL, -- UTF-8, which may hold NUL: the text, or the messages as JSON
    content_hash   TEXT NOT NULL,
    config         TEXT NOT NULL, -- JSON object, in the author's key order
    commit_message TEXT NOT NULL,
    author         TEXT NOT NULL,
    tags           TEXT NOT NULL, -- JSON list
    active         INTEGER NOT NULL,
    created_at     INTEGER NOT NULL,
    UNIQUE (prompt_id, version)
) STRICT;

-- `latest` has no row: it is the newest active version.
CREATE TABLE labels (
    prompt_id BLOB NOT NULL REFERENCES prompts ON DELETE CASCADE,
    label     TEXT NOT NULL,
    version   INTEGER NOT NULL, -- of a split, the baseline
    split     TEXT,             -- JSON: weighted versions; null for a plain label
    event_id  BLOB NOT NULL,
    PRIMARY KEY (prompt_id, label)
) STRICT;

-- Each event holds both states whole, so that a rollback needs nothing else.
CREATE TABLE label_events (
    position                  INTEGER PRIMARY KEY AUTOINCREMENT,
    id                        BLOB NOT NULL UNIQUE,
    prompt_id                 BLOB NOT NULL REFERENCES prompts ON DELETE CASCADE,
    label                     TEXT NOT NULL,
    action                    TEXT NOT NULL,
    from_version              INTEGER,
    from_split                TEXT,
    to_version                INTEGER,
    to_split                  TEXT,
    actor                     TEXT NOT NULL,
    reason                    TEXT,
    rolled_back_from_event_id BLOB,
    created_at                INTEGER NOT NULL
) STRICT;

CREATE INDEX label_events_by_prompt ON label_events (prompt_id, position);

-- Nothing below has a foreign key: a call outlives its prompts, and a total outlives its calls.

-- An ID is a UUIDv7 that holds `started_at`, so ID order is time order.
CREATE TABLE calls (
    id                  BLOB PRIMARY KEY,
    started_at          INTEGER NOT NULL,
    project             TEXT NOT NULL,
    key_name            TEXT,
    agent               TEXT,
    end_user            TEXT,
    session             TEXT,
    endpoint            TEXT NOT NULL,
    provider            TEXT,
    model               TEXT,
    stream              INTEGER NOT NULL,
    status              INTEGER NOT NULL,
    outcome             TEXT NOT NULL,
    error_code          TEXT,
    attempts            TEXT NOT NULL, -- JSON list
    latency_us          INTEGER NOT NULL,
    ttft_us             INTEGER,
    input_tokens        INTEGER,
    output_tokens       INTEGER,
    cached_input_tokens INTEGER,
    cache_write_tokens  INTEGER,
    reasoning_tokens    INTEGER,
    usage_source        TEXT NOT NULL,
    cost                INTEGER,
    prompt_hash         TEXT,
    fingerprint         TEXT,
    prompt_name         TEXT, -- this and the next: of the first in `prompts`
    prompt_version      INTEGER,
    prompts             TEXT NOT NULL -- JSON list
) STRICT, WITHOUT ROWID;

CREATE INDEX calls_by_prompt_hash ON calls (prompt_hash) WHERE prompt_hash IS NOT NULL;
CREATE INDEX calls_by_fingerprint ON calls (fingerprint) WHERE fingerprint IS NOT NULL;

-- Every version that a call used, nested ones too.
CREATE TABLE call_prompts (
    prompt_id BLOB NOT NULL,
    call_id   BLOB NOT NULL,
    version   INTEGER NOT NULL,
    PRIMARY KEY (prompt_id, call_id, version)
) STRICT, WITHOUT ROWID;

CREATE TABLE call_bodies (
    call_id BLOB PRIMARY KEY,
    packed  BLOB NOT NULL -- see docs/storage.md
) STRICT;

-- Rollups are written in the transaction that inserts their calls. An empty string or a zero
-- stands for "none" in their keys.

CREATE TABLE usage_rollups (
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
    PRIMARY KEY (project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name, prompt_version)
) STRICT, WITHOUT ROWID;

-- Here and in version_timings, version 0 is the prompt as a whole.
CREATE TABLE version_rollups (
    prompt_id           BLOB NOT NULL,
    project             TEXT NOT NULL, -- the caller's
    hour                INTEGER NOT NULL,
    version             INTEGER NOT NULL,
    call_count          INTEGER NOT NULL,
    error_count         INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    cache_write_tokens  INTEGER NOT NULL,
    reasoning_tokens    INTEGER NOT NULL,
    priced_count        INTEGER NOT NULL,
    cost                INTEGER NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version)
) STRICT, WITHOUT ROWID;

-- Histograms. Bucket n holds durations from 1.04^n to 1.04^(n+1) microseconds.
CREATE TABLE version_timings (
    prompt_id  BLOB NOT NULL,
    project    TEXT NOT NULL,
    hour       INTEGER NOT NULL,
    version    INTEGER NOT NULL,
    timing     TEXT NOT NULL, -- 'latency' or 'ttft'
    bucket     INTEGER NOT NULL,
    call_count INTEGER NOT NULL,
    PRIMARY KEY (prompt_id, project, hour, version, timing, bucket)
) STRICT, WITHOUT ROWID;

-- Instruction texts that matched no prompt.
CREATE TABLE clusters (
    project     TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    prompt_hash TEXT NOT NULL, -- of the latest text seen
    sample      BLOB,          -- that text, or its start; null where it may not be kept
    first_seen  INTEGER NOT NULL,
    last_seen   INTEGER NOT NULL,
    PRIMARY KEY (project, fingerprint)
) STRICT;

CREATE INDEX cluster_samples_by_age ON clusters (last_seen) WHERE sample IS NOT NULL;

CREATE TABLE cluster_rollups (
    project             TEXT NOT NULL,
    fingerprint         TEXT NOT NULL,
    hour                INTEGER NOT NULL,
    agent               TEXT NOT NULL,
    model               TEXT NOT NULL,
    call_count          INTEGER NOT NULL,
    error_count         INTEGER NOT NULL,
    input_tokens        INTEGER NOT NULL,
    output_tokens       INTEGER NOT NULL,
    cached_input_tokens INTEGER NOT NULL,
    cache_write_tokens  INTEGER NOT NULL,
    reasoning_tokens    INTEGER NOT NULL,
    priced_count        INTEGER NOT NULL,
    cost                INTEGER NOT NULL,
    PRIMARY KEY (project, fingerprint, hour, agent, model)
) STRICT, WITHOUT ROWID;

CREATE TABLE ignored_clusters (
    project     TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    note        TEXT,
    ignored_by  TEXT NOT NULL,
    ignored_at  INTEGER NOT NULL,
    expires_at  INTEGER,
    PRIMARY KEY (project, fingerprint)
) STRICT;
