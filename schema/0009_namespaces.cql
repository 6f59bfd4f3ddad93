-- Namespaces, keys and the audit.
--
-- In every table that holds users' data, a row of any namespace but default has NUL, the namespace and NUL in front of
-- its first key column. Deadlines, the listing "due" and post_inbox keep their partitions, which all namespaces share.
-- There the uuid, the name or the id has that prefix.

-- Which records of this kind has a namespace? Swap only, in the shape of the table request. It holds namespaces, keys,
-- roles and tokens' secrets; and the webhooks, monitors and pauses of every namespace but default.
CREATE TABLE IF NOT EXISTS listed_record (
    kind text,
    name text,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text,
    PRIMARY KEY (kind, name)
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Which namespaces were written to in the last minute? All rows share partition 0, and expire. It is read each second,
-- so it has the options of request_index.
CREATE TABLE IF NOT EXISTS awake (
    id bigint,
    namespace text,
    period bigint,
    PRIMARY KEY (id, namespace, period)
) WITH gc_grace_seconds = 0
    AND memtable_flush_period_in_ms = 10000
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};

-- Who did what on this day? recency is the time negated. Rows are never deleted, and expire after 90 days.
CREATE TABLE IF NOT EXISTS audit (
    trail text,
    day bigint,
    recency bigint,
    id text,
    document text,
    PRIMARY KEY ((trail, day), recency, id)
) WITH compaction = {'class': 'TimeWindowCompactionStrategy', 'compaction_window_unit': 'DAYS',
                     'compaction_window_size': 3};

-- What the audit is to say of this write, if it commits.
ALTER TABLE journal ADD IF NOT EXISTS audit text;
