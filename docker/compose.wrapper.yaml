# One instance on SQLite (port 8081), and a wrapper (port 8090) in front of rclone. See docs/wrapper.md.
#
#   export ADMIN_KEY=… WRAPPER_KEY=… RCLONE_PASSWORD=…
#   export RCLONE_LOGIN=$(printf %s "rclone:$RCLONE_PASSWORD" | base64 | tr -d '\n')
#   docker compose -f docker/compose.wrapper.yaml up --build --detach

name: activity-wrapper

services:
  activity:
    build: ..
    environment:
      ACTIVITY_API_KEYS: admin:${ADMIN_KEY:?set it to a secret},write:${WRAPPER_KEY:?set it to a secret},work:${WRAPPER_KEY}
    ports:
      - ${PUBLISH_ADDRESS:-127.0.0.1}:8081:8081
    volumes:
      - activity:/data
    init: true
    stop_grace_period: 35s
    restart: unless-stopped

  # It publishes no port, and only the wrapper shares its network.
  rclone:
    image: rclone/rclone:1.73.3
    command: [rcd, --rc-addr, ":5572", --rc-job-expire-duration, 1h]
    environment:
      RCLONE_RC_USER: rclone
      RCLONE_RC_PASS: ${RCLONE_PASSWORD:?set it to a secret}
    networks: [rclone]
    volumes:
      - files:/data
    restart: unless-stopped

  wrapper:
    build: ..
    command: [wrap, /etc/wrapper.toml, --host, 0.0.0.0, --port, "8090", --metrics-port, "9090"]
    networks: [default, rclone]
    ports:
      - ${PUBLISH_ADDRESS:-127.0.0.1}:8090:8090
    environment:
      ACTIVITY_URL: http://activity:8081
      ACTIVITY_KEY: ${WRAPPER_KEY}
      ACTIVITY_PORT: "9090" # Where the image's health check looks.
      RCLONE_URL: http://rclone:5572
      RCLONE_LOGIN: ${RCLONE_LOGIN:?set it to rclone:PASSWORD in base64}
    volumes:
      - ../examples/rclone.toml:/etc/wrapper.toml:ro
    depends_on:
      activity:
        condition: service_healthy
    init: true
    stop_grace_period: 35s
    restart: unless-stopped

networks:
  rclone:

volumes:
  activity:
  files:
