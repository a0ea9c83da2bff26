-- Whether the reply came from the gateway's cache.
ALTER TABLE calls ADD COLUMN cached INTEGER NOT NULL DEFAULT 0;

-- The objects that providers keep, such as stored responses and files. The ID and both names are hashes.
CREATE TABLE provider_objects (
    id              INTEGER PRIMARY KEY,
    provider        INTEGER NOT NULL,
    project         INTEGER NOT NULL,
    -- 64 bits of a hash of the caller's key for the provider, if the object was made with one.
    key_hash        INTEGER,
    -- Null for an object that the provider keeps until someone deletes it.
    expires_at      INTEGER
) STRICT;

CREATE INDEX provider_objects_by_age ON provider_objects (expires_at) WHERE expires_at IS NOT NULL;
