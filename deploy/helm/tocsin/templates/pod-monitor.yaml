{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "tocsin.metadata" (list . "metrics") | nindent 2 }}
    {{- range $label, $value := .Values.podMonitor.labels }}
    {{ $label }}: {{ quote $value }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "tocsin.selector" (list . "") | nindent 6 }}
  podMetricsEndpoints:
    - {port: http, interval: 15s}
{{- end }}
