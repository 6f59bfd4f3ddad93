-- The logs of requests. life is a request's uuid and the stamp of its first version. The sweep removes a log once its
-- request is gone.

-- How long is this log, and what are its latest lines? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS request_log (
    life text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- What are its earlier lines? A row has those up to the number last. Readers step over the range that was dropped.
CREATE TABLE IF NOT EXISTS log_chunk (
    life text,
    last bigint,
    size bigint,
    document text,
    PRIMARY KEY (life, last)
) WITH gc_grace_seconds = 10800
    AND compaction = {'class': 'UnifiedCompactionStrategy'};

-- Did a call with this id append to it? Rows expire after a day.
CREATE TABLE IF NOT EXISTS log_call (
    life text,
    id text,
    PRIMARY KEY (life, id)
) WITH gc_grace_seconds = 10800;
