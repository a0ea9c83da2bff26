-- The row of call_bodies that has its bodies, among other calls'. Where it is null, any row has the call's own ID.
ALTER TABLE calls ADD COLUMN bodies_in BLOB;

-- Hashes of texts that vary are random, and in one index each call would write a page of its own. So such calls
-- are indexed in generations of some thousands, and a search looks in each generation.
ALTER TABLE calls ADD COLUMN generation INTEGER;

DROP INDEX calls_by_prompt_hash;
DROP INDEX calls_by_fingerprint;

CREATE INDEX calls_by_prompt_hash ON calls (prompt_hash, id) WHERE prompt_hash IS NOT NULL AND generation IS NULL;
CREATE INDEX varying_calls_by_prompt_hash ON calls (generation, substr(prompt_hash, 1, 8)) WHERE generation IS NOT NULL;
CREATE INDEX varying_calls_by_fingerprint ON calls (generation, fingerprint) WHERE generation IS NOT NULL;

UPDATE calls SET generation = 0 WHERE cluster IS NOT NULL AND cluster <> fingerprint AND prompt_name IS NULL;
