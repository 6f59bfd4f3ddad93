# Prometheus alert rules. docs/guides/production.md says what to do when one fires.
# They expect the scrape job to be named activity-service.
groups:
  - name: activity-service
    rules:
      - alert: ActivityInstanceDown
        expr: up{job="activity-service"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: ActivityCallsFailing
        expr: |
          sum by (instance) (rate(activity_http_calls_total{status=~"5.."}[5m]))
            / sum by (instance) (rate(activity_http_calls_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails over 5% of its calls."

      - alert: ActivityNoFollower
        expr: sum(activity_follower_shards) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No instance runs deadlines, schedules and the other background work.

      - alert: ActivityFollowerBehind
        expr: max by (duty) (activity_follower_lag_seconds) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The background work for {{ $labels.duty }} is over two minutes behind."

      - alert: ActivityClockWrong
        expr: max(activity_clock_difference_seconds) > 2 or sum(increase(activity_clock_faults_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The clock of an instance is wrong, or was.

      # The second half catches a series that begins with its first failure, which increase() does not see.
      - alert: ActivityRequestsFailing
        expr: |
          sum by (namespace, queue) (
            increase(activity_requests_ended_total{outcome="failed"}[15m]) > 0
            or (activity_requests_ended_total{outcome="failed"} > 0 unless activity_requests_ended_total offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "Requests failed{{ with $labels.queue }} in the queue {{ . }}{{ end }}{{ with $labels.namespace }} (in {{ . }}){{ end }}."

      - alert: ActivityQueueStuck
        expr: |
          max by (namespace, queue) (activity_queue_oldest_ready_seconds) > 900
            unless max by (namespace, queue) (activity_queue_paused) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A job in the queue {{ $labels.queue }} has waited over 15 minutes for a worker{{ with $labels.namespace }} (in {{ . }}){{ end }}."

      - alert: ActivityQueueLeftPaused
        expr: max by (namespace, queue) (activity_queue_paused) == 1
        for: 24h
        labels: {severity: warning}
        annotations:
          summary: "The queue {{ $labels.queue }} has been paused for a day{{ with $labels.namespace }} (in {{ . }}){{ end }}."

      - alert: ActivityWebhookBehind
        expr: |
          max by (namespace, webhook) (activity_webhook_backlog) > 0
            unless sum by (namespace, webhook) (rate(activity_webhook_tries_total{result="delivered"}[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The webhook {{ $labels.webhook }} has deliveries pending, and none gets through{{ with $labels.namespace }} (in {{ . }}){{ end }}."
