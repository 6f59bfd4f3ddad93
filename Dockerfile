FROM python:3.11-slim-bookworm AS build

WORKDIR /src
COPY setup.cfg pyproject.toml README.md ./
COPY schema schema
COPY service service
RUN python -m venv /opt/activity \
    && /opt/activity/bin/pip install --no-cache-dir .


FROM python:3.11-slim-bookworm

# A new volume takes the owner of its mount point, so the service can write to it.
RUN groupadd --gid 10001 activity \
    && useradd --uid 10001 --gid activity --no-create-home --shell /usr/sbin/nologin activity \
    && install --directory --owner activity --group activity /data
COPY --from=build /opt/activity /opt/activity

ENV PATH="/opt/activity/bin:$PATH" \
    PYTHONUNBUFFERED=1 \
    ACTIVITY_HOST=0.0.0.0 \
    ACTIVITY_PORT=8081 \
    ACTIVITY_STORE=sqlite:////data/activity.db

# Numeric, so that an orchestrator can tell that it is not root.
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8081

# The start period covers the 120 s that `serve` waits for Cassandra. The empty ProxyHandler ignores HTTP_PROXY.
HEALTHCHECK --interval=10s --timeout=5s --start-period=130s --retries=3 \
    CMD ["python", "-c", "import os, urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:' + os.environ['ACTIVITY_PORT'] + '/healthz', timeout=3)"]

# With no shell in between, SIGTERM reaches the service, which finishes the calls in progress.
STOPSIGNAL SIGTERM
ENTRYPOINT ["activity-service"]
CMD ["serve"]
