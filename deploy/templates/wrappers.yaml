{{- range $key, $given := .Values.wrappers }}
{{- $wrapper := mergeOverwrite (dict "replicas" 2 "port" 8090 "metricsPort" 9090) $given }}
{{- $part := list $ (printf "wrapper-%s" $key) }}
{{- $name := printf "%s-%s" (include "activity.name" $) $key }}
---
{{ include "activity.front" (list $ $name (dict "http" $wrapper.port "metrics" $wrapper.metricsPort) (last $part)) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "activity.labels" $part | nindent 4 }}
binaryData:
  wrapper.toml: {{ b64enc $wrapper.file }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- include "activity.labels" $part | nindent 4 }}
spec:
  replicas: {{ $wrapper.replicas }}
  selector:
    matchLabels: {{- include "activity.selector" $part | nindent 6 }}
  template:
    metadata:
      labels: {{- include "activity.labels" $part | nindent 8 }}
      # A new file restarts the pods.
      annotations: {{ merge (dict "checksum/file" (sha256sum $wrapper.file)) $.Values.podAnnotations | toJson }}
    spec:
      {{- include "activity.pod" $part | nindent 6 }}
      containers:
        - name: wrapper
          {{- include "activity.container" $ | nindent 10 }}
          args: [wrap, wrapper.toml, --host, 0.0.0.0, --port, "{{ $wrapper.port }}", --metrics-port, "{{ $wrapper.metricsPort }}"]
          workingDir: /config
          resources: {{ $wrapper.resources | default $.Values.resources | toJson }}
          envFrom:
            - secretRef: {name: {{ quote $wrapper.secret }}}
          env:
            - name: ACTIVITY_URL
              value: http://{{ include "activity.name" $ }}:{{ $.Values.port }}
          ports:
            - {name: http, containerPort: {{ $wrapper.port }}}
            - {name: metrics, containerPort: {{ $wrapper.metricsPort }}}
          # It stays ready while the service is away, because it still passes calls on to its API.
          {{- include "activity.probes" (list "metrics" "/healthz") | nindent 10 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: config, mountPath: /config, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: config, configMap: {name: {{ $name }}}}
{{- end }}
