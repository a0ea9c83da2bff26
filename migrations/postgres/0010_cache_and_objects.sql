-- migrations/sqlite/0012_cache_and_objects.sql explains these.

ALTER TABLE calls ADD COLUMN cached BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE provider_objects (
    id              BIGINT PRIMARY KEY,
    provider        BIGINT NOT NULL,
    project         BIGINT NOT NULL,
    key_hash        BIGINT,
    expires_at      BIGINT
);

CREATE INDEX provider_objects_by_age ON provider_objects (expires_at) WHERE expires_at IS NOT NULL;
