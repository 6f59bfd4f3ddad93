-- From here on, the column day of request_index and of index_day holds a period: a day as before, or a negative number
-- for an hour, five minutes or fifteen seconds. In index_history, the recency of such a period is that number.

-- About how many bytes of complete keys has this partition of request_index been given? It is estimated by sampling.
-- A put's timestamp is its size, so the largest wins.
CREATE TABLE IF NOT EXISTS index_size (
    key_name text,
    period bigint,
    shard bigint,
    size bigint,
    PRIMARY KEY ((key_name, period), shard)
) WITH gc_grace_seconds = 3600;
