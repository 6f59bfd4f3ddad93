{{/* Short enough for a wrapper's name to follow it. */}}
{{- define "activity.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) }}
{{- $name | trunc 42 | trimSuffix "-" }}
{{- end }}

{{/* These three take a list: the root, and the component. */}}
{{- define "activity.selector" -}}
app.kubernetes.io/name: {{ (first .).Chart.Name }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "activity.labels" -}}
{{ include "activity.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "activity.pod" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
# A Service named activity would otherwise set ACTIVITY_PORT to a URL.
enableServiceLinks: false
# 5 s for the routes to the pod to go, and 35 s for its calls to finish.
terminationGracePeriodSeconds: 40
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "activity.selector" . | nindent 8 }}
imagePullSecrets: {{ toJson $values.image.pullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
{{- end }}

{{- define "activity.container" -}}
{{- $repository := required "image.repository: name the image that you built from the Dockerfile." .Values.image.repository -}}
image: {{ printf "%s:%v" $repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
command: [activity-service]
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Startup covers the 120 s for which the service waits for Cassandra. It takes the port and the path of readiness. */}}
{{- define "activity.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: {{ first . }}}
  periodSeconds: 2
  failureThreshold: 75
livenessProbe:
  httpGet: {path: /healthz, port: {{ first . }}}
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: {{ last . }}, port: {{ first . }}}
  periodSeconds: 5
  timeoutSeconds: 5
lifecycle:
  preStop:
    exec: {command: [sleep, "5"]}
{{- end }}

{{/* What `serve` and `migrate` share. */}}
{{- define "activity.instance" -}}
{{- $store := eq .Values.store "sqlite" | ternary "sqlite:///activity.db" .Values.store }}
{{- $variables := dict "ACTIVITY_STORE" $store "ACTIVITY_HOST" "0.0.0.0" "ACTIVITY_PORT" .Values.port }}
{{- range keys $variables }}
{{- if hasKey $.Values.settings . }}
{{- fail (printf "settings.%s: the chart sets it. Use the values store and port." .) }}
{{- end }}
{{- end }}
{{- with .Values.ingress.host }}
{{- $_ := set $variables "ACTIVITY_PUBLIC_URL" (printf "%s://%s" (empty $.Values.ingress.tlsSecret | ternary "http" "https") .) }}
{{- end -}}
- name: activity-service
  {{- include "activity.container" . | nindent 2 }}
  workingDir: /data
  resources: {{ toJson .Values.resources }}
  envFrom:
    - secretRef: {name: {{ quote .Values.secret }}}
  env:
    {{- range $name, $value := mergeOverwrite $variables .Values.settings }}
    - name: {{ quote $name }}
      value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }}
    {{- end }}
  volumeMounts:
    - {name: tmp, mountPath: /tmp}
    - {name: data, mountPath: /data}
    {{- if .Values.tlsSecret }}
    - {name: tls, mountPath: /tls, readOnly: true}
    {{- end }}
{{- end }}

{{- define "activity.volumes" -}}
- {name: tmp, emptyDir: {}}
{{- if eq .Values.store "sqlite" }}
- {name: data, persistentVolumeClaim: {claimName: {{ include "activity.name" . }}}}
{{- else }}
- {name: data, emptyDir: {}}
{{- end }}
{{- with .Values.tlsSecret }}
- {name: tls, secret: {secretName: {{ quote . }}}}
{{- end }}
{{- end }}

{{/* A Service and a disruption budget. It takes the root, the name, the ports by name, and the component. */}}
{{- define "activity.front" -}}
{{- $part := list (first .) (last .) -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ index . 1 }}
  labels: {{- include "activity.labels" $part | nindent 4 }}
spec:
  selector: {{- include "activity.selector" $part | nindent 4 }}
  ports:
    {{- range $name, $port := index . 2 }}
    - {name: {{ $name }}, port: {{ $port }}, targetPort: {{ $name }}}
    {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ index . 1 }}
  labels: {{- include "activity.labels" $part | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "activity.selector" $part | nindent 6 }}
{{- end }}
