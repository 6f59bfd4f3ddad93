# One Cassandra node and one instance, on port 8081. See docs/deployment.md.
#
#   ACTIVITY_API_KEYS=admin:SECRET docker compose -f docker/compose.yaml up --build --detach

name: activity

x-store: &store cassandra://cassandra/activity?replication=1&datacenter=datacenter1

services:
  cassandra:
    image: cassandra:5.0.9
    # The image has no variables for these two settings. This node holds the only copy of the data, so it
    # syncs its commit log before it acknowledges a write.
    command:
      - bash
      - -ec
      - |
        sed -i -E '/^(commitlog_sync|commitlog_sync_period|paxos_variant):/d' /etc/cassandra/cassandra.yaml
        printf '\ncommitlog_sync: batch\npaxos_variant: v2\n' >> /etc/cassandra/cassandra.yaml
        exec docker-entrypoint.sh cassandra -f
    environment:
      CASSANDRA_CLUSTER_NAME: activity
      MAX_HEAP_SIZE: ${CASSANDRA_HEAP:-1G}
      HEAP_NEWSIZE: 200M # Some JVM settings make Cassandra refuse one of this pair without the other.
    volumes:
      - cassandra:/var/lib/cassandra
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9042"]
      interval: 5s
      timeout: 5s
      start_period: 5m
    stop_grace_period: 1m
    restart: unless-stopped

  migrate:
    build: ..
    command: [migrate]
    environment:
      ACTIVITY_STORE: *store
    depends_on:
      cassandra:
        condition: service_healthy
    healthcheck:
      disable: true
    init: true

  activity:
    build: ..
    environment:
      ACTIVITY_STORE: *store
      ACTIVITY_API_KEYS: ${ACTIVITY_API_KEYS:?set it to one or more keys, such as admin:SECRET}
      ACTIVITY_PUBLIC_URL:
    ports:
      - ${PUBLISH_ADDRESS:-127.0.0.1}:8081:8081
    depends_on:
      migrate:
        condition: service_completed_successfully
    init: true
    stop_grace_period: 35s # The service takes up to 30 s to finish its calls.
    restart: unless-stopped

volumes:
  cassandra:
