-- Activity feeds. A feed is named user:ID or site:ID. A post's id begins with its time and its shard.

-- Which posts wait in this shard? Posting writes this row alone. due is the time of posting, or that of the next try.
-- Every row ends as a tombstone, so it has the options of request_index. One that comes back is known by its post.
CREATE TABLE IF NOT EXISTS post_inbox (
    shard bigint,
    due bigint,
    id text,
    document text,
    PRIMARY KEY (shard, due, id)
) WITH gc_grace_seconds = 0
    AND memtable_flush_period_in_ms = 10000
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};

-- What has a follower made of this post? Timestamps rank by status, so that none goes back. Only a processed post expires.
CREATE TABLE IF NOT EXISTS post (
    id text PRIMARY KEY,
    status text,
    reason text,
    document text
) WITH compaction = {'class': 'UnifiedCompactionStrategy'};

-- What is in this feed? recency is the time of posting, negated. The key comes from the post, so a repeat adds nothing.
-- Only entries past a feed's size are deleted, and readers stop before those, so one that comes back does no harm.
CREATE TABLE IF NOT EXISTS feed_entry (
    feed text,
    recency bigint,
    post text,
    document text,
    PRIMARY KEY (feed, recency, post)
) WITH gc_grace_seconds = 0
    AND compaction = {'class': 'UnifiedCompactionStrategy', 'scaling_parameters': 'L10'};

-- In the next three tables a row is removed by turning active off, with a TTL. The next writer can then stamp its
-- change later than this one, whatever its clock says.

-- Who follows this user, or is a member of this site? source is the name of that user's or site's feed.
CREATE TABLE IF NOT EXISTS feed_reader (
    source text,
    reader text,
    active boolean,
    stamp bigint,
    PRIMARY KEY (source, reader)
);

-- What has this feed opted out of? Empty text stands for any site, or any app.
CREATE TABLE IF NOT EXISTS feed_control (
    feed text,
    site text,
    app text,
    active boolean,
    stamp bigint,
    PRIMARY KEY (feed, site, app)
);

-- Which feeds have opted out of this? It may hold too much: every hit is checked against feed_control.
CREATE TABLE IF NOT EXISTS feed_control_index (
    site text,
    app text,
    feed text,
    active boolean,
    stamp bigint,
    PRIMARY KEY ((site, app), feed)
);

-- Is this site public? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS site (
    id text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
);

-- What is the template FORMAT:TYPE? Swap only, in the shape of the table request.
CREATE TABLE IF NOT EXISTS summary_template (
    name text PRIMARY KEY,
    write_id text,
    stamp bigint,
    version bigint,
    lineage text,
    document text
);
