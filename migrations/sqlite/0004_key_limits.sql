ALTER TABLE keys ADD COLUMN limits TEXT NOT NULL DEFAULT '{}'; -- JSON object

-- For budgets. The usage rollups know a key only by its name, which may change or be shared.
CREATE TABLE key_spend (
    day    INTEGER NOT NULL,
    key_id BLOB NOT NULL,
    cost   INTEGER NOT NULL,
    PRIMARY KEY (day, key_id)
) STRICT, WITHOUT ROWID;
