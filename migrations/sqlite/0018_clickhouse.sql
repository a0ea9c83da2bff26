-- Rows that are committed, and on their way to ClickHouse.
CREATE TABLE clickhouse_outbox (
    position INTEGER PRIMARY KEY,
    token BLOB NOT NULL, -- ClickHouse ignores a second insert with the same token
    target TEXT NOT NULL, -- the table and its columns
    packed BLOB NOT NULL -- tab-separated rows, as a zstd frame
) STRICT;

-- Rows whose earlier revisions must be deleted from ClickHouse's disks.
CREATE TABLE clickhouse_deletions (
    table_name TEXT NOT NULL,
    id BLOB NOT NULL,
    revision INTEGER NOT NULL, -- the first that stays
    PRIMARY KEY (table_name, id)
) STRICT, WITHOUT ROWID;
