-- ClickHouse has no transactions, so each statement must be safe to run twice. For a cluster, the gateway adds
-- ON CLUSTER and makes each engine a replicated one. It also fills in the settings that all tables have in common.
-- An ID is a UUID as a number, because ClickHouse's own UUID does not sort by time. A changed row is inserted again
-- with a higher revision. Totals are sums of changes, and is_copied marks the rows that `promptgate migrate` made.

CREATE TABLE IF NOT EXISTS calls (
    id UInt128 CODEC(ZSTD(1)),
    started_at Int64 CODEC(DoubleDelta, ZSTD(1)),
    source LowCardinality(String),
    project LowCardinality(String),
    key_name LowCardinality(Nullable(String)),
    agent LowCardinality(Nullable(String)),
    end_user Nullable(String) CODEC(ZSTD(1)),
    session Nullable(String) CODEC(ZSTD(1)),
    endpoint LowCardinality(String),
    provider LowCardinality(Nullable(String)),
    model LowCardinality(Nullable(String)),
    stream Bool,
    status UInt16 CODEC(ZSTD(1)),
    outcome LowCardinality(String),
    error_code LowCardinality(Nullable(String)),
    attempts LowCardinality(String),
    latency_us Int64 CODEC(T64, ZSTD(1)),
    ttft_us Nullable(Int64) CODEC(T64, ZSTD(1)),
    input_tokens Nullable(Int64) CODEC(T64, ZSTD(1)),
    output_tokens Nullable(Int64) CODEC(T64, ZSTD(1)),
    cached_input_tokens Nullable(Int64) CODEC(T64, ZSTD(1)),
    cache_write_tokens Nullable(Int64) CODEC(T64, ZSTD(1)),
    reasoning_tokens Nullable(Int64) CODEC(T64, ZSTD(1)),
    usage_source LowCardinality(String),
    cost Nullable(Int64) CODEC(T64, ZSTD(1)),
    prompt_hash Nullable(String) CODEC(ZSTD(1)),
    fingerprint Nullable(String) CODEC(ZSTD(1)),
    cluster Nullable(String) CODEC(ZSTD(1)),
    prompts LowCardinality(String),
    prompt_name LowCardinality(Nullable(String)),
    prompt_version Nullable(Int64) CODEC(T64, ZSTD(1)),
    -- Each prompt's ID, alone and as ID:VERSION.
    used Array(LowCardinality(String)) MATERIALIZED arrayFlatten(arrayMap(
        prompt -> [prompt.1, concat(prompt.1, ':', toString(prompt.2))],
        JSONExtract(CAST(prompts AS String), 'Array(Tuple(id String, version UInt32))'))) CODEC(ZSTD(1)),
    variables LowCardinality(Nullable(String)),
    conversation Nullable(Int64) CODEC(ZSTD(1)),
    cached Bool,
    bodies_in Nullable(UInt128) CODEC(ZSTD(1)),
    revision UInt64 CODEC(ZSTD(1)),
    INDEX by_project project TYPE set(100) GRANULARITY 1,
    INDEX by_source source TYPE set(8) GRANULARITY 1,
    INDEX by_outcome outcome TYPE set(8) GRANULARITY 1,
    INDEX by_prompt used TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_user end_user TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_session session TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_prompt_hash prompt_hash TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_fingerprint fingerprint TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_cluster cluster TYPE bloom_filter(0.01) GRANULARITY 1
) ENGINE = ReplacingMergeTree(revision)
PARTITION BY intDiv(started_at, 7 * 86400000) ORDER BY id
SETTINGS {common};

-- The bodies are compressed already. Small granules keep one read small, and small parts keep an erasure small.
CREATE TABLE IF NOT EXISTS call_bodies (
    call_id UInt128,
    day Date MATERIALIZED toDate(toUInt16(intDiv(toInt64(bitShiftRight(call_id, 80)), 86400000))),
    packed String CODEC(NONE),
    revision UInt64 CODEC(ZSTD(1)),
    is_deleted UInt8 MATERIALIZED empty(packed)
) ENGINE = ReplacingMergeTree(revision, is_deleted)
PARTITION BY day ORDER BY call_id
SETTINGS {common}, index_granularity = 32, index_granularity_bytes = 131072, min_compress_block_size = 16384,
    max_bytes_to_merge_at_max_space_in_pool = 4294967296, ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1;

CREATE TABLE IF NOT EXISTS scores (
    call_id UInt128 CODEC(ZSTD(1)),
    day Date MATERIALIZED toDate(toUInt16(intDiv(toInt64(bitShiftRight(call_id, 80)), 86400000))),
    project LowCardinality(String),
    name LowCardinality(String),
    millionths Int64 CODEC(T64, ZSTD(1)),
    is_boolean Bool,
    created_by LowCardinality(String),
    created_at Int64 CODEC(Delta, ZSTD(1)),
    is_counted Bool,
    evaluator_id Nullable(UInt128) CODEC(ZSTD(1)),
    reason Nullable(String) CODEC(ZSTD(1)),
    revision UInt64 CODEC(Delta, ZSTD(1))
) ENGINE = ReplacingMergeTree(revision)
PARTITION BY intDiv(toUInt16(day), 7) ORDER BY (call_id, project, name)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS usage_rollups (
    source LowCardinality(String),
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    key_name LowCardinality(String),
    agent LowCardinality(String),
    endpoint LowCardinality(String),
    provider LowCardinality(String),
    model LowCardinality(String),
    outcome LowCardinality(String),
    prompt_name LowCardinality(String),
    prompt_version Int64,
    call_count Int64 CODEC(T64, ZSTD(1)),
    error_count Int64 CODEC(T64, ZSTD(1)),
    input_tokens Int64 CODEC(T64, ZSTD(1)),
    output_tokens Int64 CODEC(T64, ZSTD(1)),
    cached_input_tokens Int64 CODEC(T64, ZSTD(1)),
    cache_write_tokens Int64 CODEC(T64, ZSTD(1)),
    reasoning_tokens Int64 CODEC(T64, ZSTD(1)),
    priced_count Int64 CODEC(T64, ZSTD(1)),
    cost Int64 CODEC(T64, ZSTD(1)),
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied
ORDER BY (source, project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name, prompt_version)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS daily_usage_rollups (
    source LowCardinality(String),
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    key_name LowCardinality(String),
    agent LowCardinality(String),
    endpoint LowCardinality(String),
    provider LowCardinality(String),
    model LowCardinality(String),
    outcome LowCardinality(String),
    prompt_name LowCardinality(String),
    prompt_version Int64,
    call_count Int64 CODEC(T64, ZSTD(1)),
    error_count Int64 CODEC(T64, ZSTD(1)),
    input_tokens Int64 CODEC(T64, ZSTD(1)),
    output_tokens Int64 CODEC(T64, ZSTD(1)),
    cached_input_tokens Int64 CODEC(T64, ZSTD(1)),
    cache_write_tokens Int64 CODEC(T64, ZSTD(1)),
    reasoning_tokens Int64 CODEC(T64, ZSTD(1)),
    priced_count Int64 CODEC(T64, ZSTD(1)),
    cost Int64 CODEC(T64, ZSTD(1)),
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied
ORDER BY (source, project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name, prompt_version)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS version_rollups (
    prompt_id UInt128,
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    version Int64,
    call_count Int64 CODEC(T64, ZSTD(1)),
    error_count Int64 CODEC(T64, ZSTD(1)),
    input_tokens Int64 CODEC(T64, ZSTD(1)),
    output_tokens Int64 CODEC(T64, ZSTD(1)),
    cached_input_tokens Int64 CODEC(T64, ZSTD(1)),
    cache_write_tokens Int64 CODEC(T64, ZSTD(1)),
    reasoning_tokens Int64 CODEC(T64, ZSTD(1)),
    priced_count Int64 CODEC(T64, ZSTD(1)),
    cost Int64 CODEC(T64, ZSTD(1)),
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied ORDER BY (prompt_id, project, hour, version)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS version_timings (
    prompt_id UInt128,
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    version Int64,
    timing LowCardinality(String),
    bucket Int64 CODEC(T64, ZSTD(1)),
    call_count Int64 CODEC(T64, ZSTD(1)),
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied ORDER BY (prompt_id, project, hour, version, timing, bucket)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS daily_version_timings (
    prompt_id UInt128,
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    version Int64,
    timing LowCardinality(String),
    bucket Int64 CODEC(T64, ZSTD(1)),
    call_count Int64 CODEC(T64, ZSTD(1)),
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied ORDER BY (prompt_id, project, hour, version, timing, bucket)
SETTINGS {common};

CREATE TABLE IF NOT EXISTS score_sums (
    prompt_id UInt128,
    project LowCardinality(String),
    hour Int64 CODEC(Delta, ZSTD(1)),
    version Int64,
    name LowCardinality(String),
    count Int128,
    sum Int128,
    squares Int128,
    others Int128,
    is_copied Bool
) ENGINE = SummingMergeTree
PARTITION BY is_copied ORDER BY (prompt_id, project, hour, version, name)
SETTINGS {common};

-- The shape that the other databases' table has.
CREATE VIEW IF NOT EXISTS score_rollups AS
SELECT prompt_id, project, hour, version, name,
    concat('{"count":', toString(sum(count)), ',"sum":', toString(sum(sum)), ',"squares":', toString(sum(squares)),
        ',"others":', toString(sum(others)), '}') AS moments
FROM score_sums GROUP BY prompt_id, project, hour, version, name;

-- How far `promptgate migrate` has come. It starts again if the number of calls at its source has changed.
CREATE TABLE IF NOT EXISTS copy_progress (
    source_calls Int64,
    table_name String,
    last_id UInt128,
    row_count Int64
) ENGINE = ReplacingMergeTree(last_id)
ORDER BY (source_calls, table_name)
SETTINGS {common};
