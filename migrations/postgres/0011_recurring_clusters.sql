-- One-off texts may be millions, and the usual list need not read them. Each is a cluster with no calls and one sample.
DROP INDEX recurring_clusters;
CREATE INDEX recurring_clusters ON clusters (project, fingerprint)
    WHERE call_count + children > 1 OR standing <> 'new';
