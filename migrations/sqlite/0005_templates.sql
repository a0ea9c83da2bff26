-- The cluster that a call was put in. It never changes: a merge sets that cluster's parent.
ALTER TABLE calls ADD COLUMN cluster TEXT;
UPDATE calls SET cluster = fingerprint WHERE fingerprint IS NOT NULL;
CREATE INDEX calls_by_cluster ON calls (cluster, id) WHERE cluster IS NOT NULL;

-- The text that all its calls share, with the byte 0xFF for each variable.
ALTER TABLE clusters RENAME COLUMN sample TO pattern;
-- 'new', 'proven', 'merged' or 'registered'.
ALTER TABLE clusters ADD COLUMN standing TEXT NOT NULL DEFAULT 'new';
-- The cluster whose calls its own count as. A parent has none itself.
ALTER TABLE clusters ADD COLUMN parent TEXT;
ALTER TABLE clusters ADD COLUMN children INTEGER NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN examples TEXT NOT NULL DEFAULT '[]'; -- JSON list
ALTER TABLE clusters ADD COLUMN oldest_example_at INTEGER;
ALTER TABLE clusters ADD COLUMN author TEXT NOT NULL DEFAULT 'system';
ALTER TABLE clusters ADD COLUMN parameters TEXT; -- JSON object
-- The call that made it, until another has borne it out; and the messages in that call.
ALTER TABLE clusters ADD COLUMN first_call BLOB;
ALTER TABLE clusters ADD COLUMN turns INTEGER NOT NULL DEFAULT 1000000;
ALTER TABLE clusters ADD COLUMN noted_at INTEGER NOT NULL DEFAULT 0;
ALTER TABLE clusters ADD COLUMN call_count INTEGER NOT NULL DEFAULT 0;
-- It rises with each change, so that replicas can follow each other.
ALTER TABLE clusters ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
-- JSON: the prompt that its calls are being given to, and how far that has come.
ALTER TABLE clusters ADD COLUMN adoption TEXT;

UPDATE clusters SET call_count = coalesce((SELECT sum(call_count) FROM cluster_rollups
    WHERE project = clusters.project AND fingerprint = clusters.fingerprint), 0);

CREATE INDEX new_clusters_by_revision ON clusters (revision) WHERE standing = 'new';
CREATE INDEX other_clusters_by_revision ON clusters (revision) WHERE standing <> 'new';
CREATE INDEX clusters_by_parent ON clusters (project, parent) WHERE parent IS NOT NULL;
CREATE INDEX cluster_examples_by_age ON clusters (oldest_example_at) WHERE oldest_example_at IS NOT NULL;
CREATE INDEX clusters_in_adoption ON clusters (project, fingerprint) WHERE adoption IS NOT NULL;
-- One-off texts may be millions, and the usual list need not read them.
CREATE INDEX recurring_clusters ON clusters (project, fingerprint)
    WHERE call_count > 1 OR standing <> 'new' OR parent IS NOT NULL;
