-- Slots, queues' limits, and groups. The limits themselves are in listed_record.

-- Who holds this line's slots, and which place did it last hand out? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS slot_holder (
    name text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Which leases and recent claims count against this queue's limits? Swap only, in the same shape.
CREATE TABLE IF NOT EXISTS queue_permit (
    name text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Who is in this group, and how did each end? life is the group's uuid and the stamp of its first version.
-- write_id and ending are written ahead of the member's commits, and status after them.
CREATE TABLE IF NOT EXISTS group_member (
    life text,
    born bigint,
    uuid text,
    write_id text,
    ending text,
    status text,
    had_secrets boolean,
    PRIMARY KEY (life, born, uuid)
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- What are the counts of the members that joined this group in the span from start? A row's stamp grows with its counts.
CREATE TABLE IF NOT EXISTS group_tally (
    life text,
    start bigint,
    counts text,
    PRIMARY KEY (life, start)
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Which groups may have members to cancel or to add? Like request_index it may hold too much, and has the same options.
-- All namespaces share its partitions, and life has their prefix.
CREATE TABLE IF NOT EXISTS group_chore (
    shard bigint,
    life text,
    stamp bigint,
    PRIMARY KEY (shard, life)
) WITH gc_grace_seconds = 0
    AND memtable_flush_period_in_ms = 10000
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};
