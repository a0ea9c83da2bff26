CREATE TABLE datasets (
    id          BLOB PRIMARY KEY,
    project     TEXT NOT NULL,
    name        TEXT NOT NULL,
    description TEXT NOT NULL,
    item_count  INTEGER NOT NULL,
    created_by  TEXT NOT NULL,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL,
    UNIQUE (project, name)
) STRICT;

-- An item is a copy, so it stays when its call expires.
CREATE TABLE dataset_items (
    id         BLOB PRIMARY KEY,
    dataset_id BLOB NOT NULL REFERENCES datasets ON DELETE CASCADE,
    call_id    BLOB,
    end_user   TEXT,
    created_at INTEGER NOT NULL,
    size       INTEGER NOT NULL, -- of content, in bytes
    content    TEXT NOT NULL -- JSON: variables, messages, expected and metadata
) STRICT;

CREATE INDEX dataset_items_in_order ON dataset_items (dataset_id, id);
CREATE UNIQUE INDEX dataset_items_by_call ON dataset_items (call_id, dataset_id) WHERE call_id IS NOT NULL;
