CREATE TABLE datasets (
    id          UUID PRIMARY KEY,
    project     TEXT COLLATE "C" NOT NULL,
    name        TEXT COLLATE "C" NOT NULL,
    description TEXT NOT NULL,
    item_count  BIGINT NOT NULL,
    created_by  TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    updated_at  BIGINT NOT NULL,
    UNIQUE (project, name)
);

-- An item is a copy, so it stays when its call expires.
CREATE TABLE dataset_items (
    id         UUID PRIMARY KEY,
    dataset_id UUID NOT NULL REFERENCES datasets ON DELETE CASCADE,
    call_id    UUID,
    end_user   TEXT,
    created_at BIGINT NOT NULL,
    size       BIGINT NOT NULL, -- of content, in bytes
    content    TEXT NOT NULL -- JSON: variables, messages, expected and metadata
);

CREATE INDEX dataset_items_in_order ON dataset_items (dataset_id, id);
CREATE UNIQUE INDEX dataset_items_by_call ON dataset_items (call_id, dataset_id) WHERE call_id IS NOT NULL;
