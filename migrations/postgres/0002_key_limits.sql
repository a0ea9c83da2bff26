ALTER TABLE keys ADD COLUMN limits TEXT NOT NULL DEFAULT '{}'; -- JSON object

-- For budgets. The usage rollups know a key only by its name, which may change or be shared.
CREATE TABLE key_spend (
    day    BIGINT NOT NULL,
    key_id UUID NOT NULL,
    cost   BIGINT NOT NULL,
    PRIMARY KEY (day, key_id)
);
