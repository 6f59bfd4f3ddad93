{{- $part := list . "service" }}
{{- $name := include "activity.name" . }}
{{- include "activity.front" (list . $name (dict "http" .Values.port) "service") }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- include "activity.labels" $part | nindent 4 }}
spec:
  {{- if eq .Values.store "sqlite" }}
  # Only processes on one machine may share the file.
  replicas: 1
  strategy: {type: Recreate}
  {{- else }}
  replicas: {{ .Values.replicas }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- end }}
  selector:
    matchLabels: {{- include "activity.selector" $part | nindent 6 }}
  template:
    metadata:
      labels: {{- include "activity.labels" $part | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "activity.pod" $part | nindent 6 }}
      containers:
        {{- include "activity.instance" . | nindent 8 }}
          args: [serve]
          ports:
            - {name: http, containerPort: {{ .Values.port }}}
          {{- include "activity.probes" (list "http" "/readyz") | nindent 10 }}
      volumes: {{- include "activity.volumes" . | nindent 8 }}
