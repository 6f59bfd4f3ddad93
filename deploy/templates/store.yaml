{{- if eq .Values.store "sqlite" }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "activity.name" . }}
  labels: {{- include "activity.labels" (list . "service") | nindent 4 }}
  annotations:
    # The data outlives `helm uninstall`.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote .Values.volume.size }}}
{{- else }}
{{- $part := list . "migrate" }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "activity.name" . }}-migrate
  labels: {{- include "activity.labels" $part | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    # One that failed stays, so that its log can be read.
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 1
  template:
    metadata:
      labels: {{- include "activity.labels" $part | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "activity.pod" $part | nindent 6 }}
      restartPolicy: Never
      containers:
        {{- include "activity.instance" . | nindent 8 }}
          args: [migrate]
      volumes: {{- include "activity.volumes" . | nindent 8 }}
{{- end }}
