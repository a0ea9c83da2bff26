-- migrations/sqlite/0006_batches.sql explains these. Here the partitions keep the indexes small, and nothing
-- reads the generation.
ALTER TABLE calls ADD COLUMN bodies_in UUID;
ALTER TABLE calls ADD COLUMN generation BIGINT;
