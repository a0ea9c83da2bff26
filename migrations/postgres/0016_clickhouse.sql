-- Rows that are committed, and on their way to ClickHouse.
CREATE TABLE clickhouse_outbox (
    position BIGINT PRIMARY KEY,
    token UUID NOT NULL, -- ClickHouse ignores a second insert with the same token
    target TEXT NOT NULL, -- the table and its columns
    packed BYTEA NOT NULL -- tab-separated rows, as a zstd frame
);
ALTER TABLE clickhouse_outbox ALTER packed SET STORAGE EXTERNAL;

-- Rows whose earlier revisions must be deleted from ClickHouse's disks.
CREATE TABLE clickhouse_deletions (
    table_name TEXT NOT NULL,
    id UUID NOT NULL,
    revision BIGINT NOT NULL, -- the first that stays
    PRIMARY KEY (table_name, id)
);
