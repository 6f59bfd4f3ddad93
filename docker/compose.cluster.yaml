# Three Cassandra nodes and two instances, on ports 8081 and 8082. See docs/deployment.md.
#
#   ACTIVITY_API_KEYS=admin:SECRET docker compose -f docker/compose.cluster.yaml up --build --detach

name: activity-cluster

x-store: &store cassandra://cassandra-1,cassandra-2,cassandra-3/activity?replication=3&datacenter=datacenter1

x-node: &node
  image: cassandra:5.0.9
  # The image has no variables for these two settings. One power cut takes all the replicas on this host, so
  # each syncs its commit log before it acknowledges a write.
  command:
    - bash
    - -ec
    - |
      sed -i -E '/^(commitlog_sync|commitlog_sync_period|paxos_variant):/d' /etc/cassandra/cassandra.yaml
      printf '\ncommitlog_sync: batch\npaxos_variant: v2\n' >> /etc/cassandra/cassandra.yaml
      exec docker-entrypoint.sh cassandra -f
  environment:
    CASSANDRA_CLUSTER_NAME: activity
    CASSANDRA_SEEDS: cassandra-1,cassandra-2
    MAX_HEAP_SIZE: ${CASSANDRA_HEAP:-1G}
    HEAP_NEWSIZE: 200M # Some JVM settings make Cassandra refuse one of this pair without the other.
  healthcheck:
    test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9042"]
    interval: 5s
    timeout: 5s
    start_period: 5m
  stop_grace_period: 1m
  restart: unless-stopped

x-instance: &instance
  build: ..
  environment:
    ACTIVITY_STORE: *store
    ACTIVITY_API_KEYS: ${ACTIVITY_API_KEYS:?set it to one or more keys, such as admin:SECRET}
    ACTIVITY_PUBLIC_URL:
  depends_on:
    migrate:
      condition: service_completed_successfully
  init: true
  stop_grace_period: 35s # The service takes up to 30 s to finish its calls.
  restart: unless-stopped

services:
  # Nodes that join at the same time can pick the same tokens, so each waits for the one before it.
  cassandra-1:
    <<: *node
    volumes:
      - cassandra-1:/var/lib/cassandra

  cassandra-2:
    <<: *node
    volumes:
      - cassandra-2:/var/lib/cassandra
    depends_on:
      cassandra-1:
        condition: service_healthy

  cassandra-3:
    <<: *node
    volumes:
      - cassandra-3:/var/lib/cassandra
    depends_on:
      cassandra-2:
        condition: service_healthy

  migrate:
    build: ..
    command: [migrate]
    environment:
      ACTIVITY_STORE: *store
    depends_on:
      cassandra-3:
        condition: service_healthy
    healthcheck:
      disable: true
    init: true

  activity-1:
    <<: *instance
    ports:
      - ${PUBLISH_ADDRESS:-127.0.0.1}:8081:8081

  activity-2:
    <<: *instance
    ports:
      - ${PUBLISH_ADDRESS:-127.0.0.1}:8082:8081

volumes:
  cassandra-1:
  cassandra-2:
  cassandra-3:
