{{- if .Values.prometheus.enabled }}
{{- $part := list . "service" }}
{{- $labels := merge (include "activity.labels" $part | fromYaml) .Values.prometheus.labels }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "activity.name" . }}
  labels: {{ toJson $labels }}
spec:
  # The rules expect the job to be named activity-service, which is this label's value.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "activity.selector" $part | nindent 6 }}
  endpoints:
    - port: http
      # Many metrics have a namespace label of their own.
      honorLabels: true
      authorization:
        credentials: {name: {{ quote .Values.secret }}, key: {{ quote .Values.prometheus.key }}}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "activity.name" . }}
  labels: {{ toJson $labels }}
spec: {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}
