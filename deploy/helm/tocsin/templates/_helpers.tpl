{{/* Short enough for the longest suffix. */}}
{{- define "tocsin.name" -}}
{{- ternary .Release.Name (printf "%s-tocsin" .Release.Name) (contains "tocsin" .Release.Name) | trunc 44 | trimSuffix "-" }}
{{- end }}

{{/* The roles that are enabled, each merged with the defaults, as YAML. */}}
{{- define "tocsin.roles" -}}
{{- range $name, $own := .Values.roles }}
{{- $role := mergeOverwrite (deepCopy $.Values.defaults) $own }}
{{- if $role.enabled }}
{{ $name }}: {{ toJson $role }}
{{- end }}
{{- end }}
{{- end }}

{{/* The following take a list of the root and a component. */}}
{{- define "tocsin.selector" -}}
app.kubernetes.io/name: tocsin
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with index . 1 }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "tocsin.metadata" -}}
{{- $ := first . -}}
name: {{ include "tocsin.name" $ }}-{{ last . }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "tocsin.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
{{- end }}

{{/* Given the user's number. */}}
{{- define "tocsin.confinedPod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ . }}
  runAsGroup: {{ . }}
  fsGroup: {{ . }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "tocsin.confinedContainer" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
