-- migrations/sqlite/0005_templates.sql explains these.

ALTER TABLE calls ADD COLUMN cluster TEXT COLLATE "C";
UPDATE calls SET cluster = fingerprint WHERE fingerprint IS NOT NULL;
CREATE INDEX calls_by_cluster ON calls (cluster, id) WHERE cluster IS NOT NULL;

ALTER TABLE clusters RENAME COLUMN sample TO pattern;
ALTER TABLE clusters ADD COLUMN standing TEXT NOT NULL DEFAULT 'new';
ALTER TABLE clusters ADD COLUMN parent TEXT COLLATE "C";
ALTER TABLE clusters ADD COLUMN children BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN examples TEXT NOT NULL DEFAULT '[]';
ALTER TABLE clusters ADD COLUMN oldest_example_at BIGINT;
ALTER TABLE clusters ADD COLUMN author TEXT NOT NULL DEFAULT 'system';
ALTER TABLE clusters ADD COLUMN parameters TEXT;
ALTER TABLE clusters ADD COLUMN first_call UUID;
ALTER TABLE clusters ADD COLUMN turns BIGINT NOT NULL DEFAULT 1000000;
ALTER TABLE clusters ADD COLUMN noted_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN call_count BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN adoption TEXT;

UPDATE clusters SET call_count = coalesce((SELECT sum(call_count) FROM cluster_rollups
    WHERE project = clusters.project AND fingerprint = clusters.fingerprint), 0);

CREATE INDEX new_clusters_by_revision ON clusters (revision) WHERE standing = 'new';
CREATE INDEX other_clusters_by_revision ON clusters (revision) WHERE standing <> 'new';
CREATE INDEX clusters_by_parent ON clusters (project, parent) WHERE parent IS NOT NULL;
CREATE INDEX cluster_examples_by_age ON clusters (oldest_example_at) WHERE oldest_example_at IS NOT NULL;
CREATE INDEX clusters_in_adoption ON clusters (project, fingerprint) WHERE adoption IS NOT NULL;
CREATE INDEX recurring_clusters ON clusters (project, fingerprint)
    WHERE call_count > 1 OR standing <> 'new' OR parent IS NOT NULL;
