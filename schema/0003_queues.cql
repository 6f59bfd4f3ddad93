-- Triggers and statistics. Queued work itself needs no table: it is a request, with a key that sorts by time.

-- What does this trigger enqueue, and when? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS queue_trigger (
    name text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Which triggers are there (the listing "all", where due is 0), and whose tick has come (the listing "due")?
-- Like request_index it may hold too much, and each tick leaves a tombstone, so it has the same options.
CREATE TABLE IF NOT EXISTS trigger_index (
    listing text,
    due bigint,
    name text,
    stamp bigint,
    PRIMARY KEY (listing, due, name)
) WITH gc_grace_seconds = 0
    AND memtable_flush_period_in_ms = 10000
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};

-- What has this shard of the journal added to this minute? counts holds the journal position that it covers, and the
-- counts for each queue. That position is also the write's timestamp. A row expires with its part of the journal.
CREATE TABLE IF NOT EXISTS statistic_share (
    minute bigint,
    shard bigint,
    counts text,
    PRIMARY KEY (minute, shard)
) WITH gc_grace_seconds = 10800;

-- What happened in this minute, hour or day? The queue '' stands for all requests. Rows are kept for good.
-- A write's timestamp is the number of events that it counts, so the fullest total wins.
CREATE TABLE IF NOT EXISTS statistic (
    queue text,
    step text,
    period bigint,
    start bigint,
    counts text,
    PRIMARY KEY ((queue, step, period), start)
);
