-- The console's sign-ins. An ID is a hash of the cookie's token together with the key's hash.
CREATE TABLE sessions (
    id         TEXT PRIMARY KEY,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
