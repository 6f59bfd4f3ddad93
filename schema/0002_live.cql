-- Named values, users, and the record of who is connected to what.

-- What is this name's value? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS named_value (
    name text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Who is this user? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS user_profile (
    id text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- Who has this email, in lower case? Swap only, in the shape of the table entity_lock.
CREATE TABLE IF NOT EXISTS email_lock (
    email text PRIMARY KEY,
    ticket text,
    holder text,
    basis text,
    taken bigint
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- When was this process last known to hold its connections? A reader takes those of a silent one for ended.
CREATE TABLE IF NOT EXISTS live_instance (
    id text PRIMARY KEY,
    seen bigint
) WITH gc_grace_seconds = 10800;

-- The next four tables are written only by the process that holds the connection, and their rows only ever expire.
-- ended is 0 while it lasts, and expires is 0 unless the client gave a ttl. recency is began, negated.

-- What became of this connection?
CREATE TABLE IF NOT EXISTS connection (
    id text PRIMARY KEY,
    user_id text,
    transport text,
    instance text,
    began bigint,
    ended bigint,
    reason text,
    expires bigint
) WITH gc_grace_seconds = 10800;

-- Which connections has this user made?
CREATE TABLE IF NOT EXISTS connection_by_user (
    owner text,
    recency bigint,
    id text,
    user_id text,
    transport text,
    instance text,
    began bigint,
    ended bigint,
    reason text,
    expires bigint,
    PRIMARY KEY (owner, recency, id)
) WITH gc_grace_seconds = 10800;

-- Who subscribes to this topic? owner is the topic's one spelling, and topic is the client's.
CREATE TABLE IF NOT EXISTS subscription_by_topic (
    owner text,
    recency bigint,
    id text,
    topic text,
    connection text,
    instance text,
    began bigint,
    ended bigint,
    reason text,
    expires bigint,
    PRIMARY KEY (owner, recency, id)
) WITH gc_grace_seconds = 10800;

-- To what does this connection subscribe?
CREATE TABLE IF NOT EXISTS subscription_by_connection (
    owner text,
    recency bigint,
    id text,
    topic text,
    connection text,
    instance text,
    began bigint,
    ended bigint,
    reason text,
    expires bigint,
    PRIMARY KEY (owner, recency, id)
) WITH gc_grace_seconds = 10800;
