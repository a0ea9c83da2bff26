-- A cluster's own row is wide, so only the first calls of each hour update its `last_seen` and `call_count`.
ALTER TABLE cluster_rollups ADD COLUMN last_seen BIGINT NOT NULL DEFAULT 0;
