-- The tracker. Times are microseconds since 1970. Ids are text, which sorts alike on every store.
-- A table marked "swap only" is never given a plain write or delete: those are stamped by another clock than Paxos.

-- One row: this schema's version, and what was fixed when the keyspace was made.
CREATE TABLE IF NOT EXISTS store_info (
    id int PRIMARY KEY,
    version int,
    shards int,
    created bigint
);

-- The truth about each request. Swap only, comparing write_id.
-- The document holds the record with its history, so that one swap and one TTL cover both. It is empty in a tombstone.
-- The lineage lists recent write ids, for a writer that didn't learn how its swap ended.
CREATE TABLE IF NOT EXISTS request (
    uuid text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Which requests have this key? It may hold too much, and never too little: every hit is checked against its row.
-- recency is the time of creation negated, so that the newest comes first. In flight, day and expires are 0.
-- Every key in flight ends as a tombstone, so tombstones are flushed and compacted away within seconds. With no grace
-- a deleted key can come back from a replica that missed the delete, which is harmless here.
CREATE TABLE IF NOT EXISTS request_index (
    key_name text,
    state bigint,
    shard bigint,
    day bigint,
    key_value text,
    recency bigint,
    uuid text,
    expires bigint,
    stamp bigint,
    PRIMARY KEY ((key_name, state, shard, day), key_value, recency, uuid, expires)
) WITH gc_grace_seconds = 0
    AND memtable_flush_period_in_ms = 10000
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};

-- Which indices, or which queues, are in use? Written ahead of their keys.
CREATE TABLE IF NOT EXISTS index_name (
    kind text,
    key_name text,
    stamp bigint,
    PRIMARY KEY (kind, key_name)
) WITH gc_grace_seconds = 3600;

-- Which days of this index hold complete requests? Written ahead of their keys.
CREATE TABLE IF NOT EXISTS index_day (
    key_name text,
    day bigint,
    stamp bigint,
    PRIMARY KEY (key_name, day)
) WITH gc_grace_seconds = 3600;

-- Who holds this entity? Swap only, comparing ticket.
-- basis is the write id that the holder's row had when the lock was taken.
CREATE TABLE IF NOT EXISTS entity_lock (
    key_name text,
    key_value text,
    ticket text,
    holder text,
    basis text,
    taken bigint,
    PRIMARY KEY ((key_name, key_value))
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- What was written in this minute? One entry goes ahead of each swap, and committed is set once its end is known and
-- cleaned up after. Entries only ever expire, so whole files can be dropped.
CREATE TABLE IF NOT EXISTS journal (
    shard bigint,
    minute bigint,
    stamp bigint,
    write_id text,
    kind text,
    subject text,
    note text,
    committed boolean,
    PRIMARY KEY ((shard, minute), stamp, write_id)
) WITH gc_grace_seconds = 10800
    AND compaction = {'class': 'TimeWindowCompactionStrategy', 'compaction_window_unit': 'HOURS',
                      'compaction_window_size': 1};

-- Who follows this shard, and how far have they come? Swap only, comparing ticket.
CREATE TABLE IF NOT EXISTS shard_lease (
    shard bigint PRIMARY KEY,
    ticket text,
    holder text,
    until bigint,
    checkpoints text
);

-- Which processes are alive in this role? Each renews its own row, which expires when it stops.
CREATE TABLE IF NOT EXISTS member (
    role text,
    id text,
    until bigint,
    PRIMARY KEY (role, id)
) WITH gc_grace_seconds = 0;

-- Which spans of the journal expired before a follower read them? All rows share partition 0, as there are few.
CREATE TABLE IF NOT EXISTS journal_gap (
    id bigint,
    since bigint,
    shard bigint,
    until bigint,
    PRIMARY KEY (id, since, shard)
);
