{{/*
A pod's spec, up to the middle of its one container.
It takes `root`, the component's `name`, its `role` as merged, and the `settings` that the chart works out for it.
*/}}
{{- define "tocsin.pod" -}}
{{- $values := .root.Values }}
{{- $prefix := include "tocsin.name" .root }}
{{- $files := $values.files }}
{{- if and (eq .name "edge") $values.sip.tls.secret }}
{{- $files = append $files $values.sip.tls.secret | uniq }}
{{- end }}
{{- $settings := mergeOverwrite dict .settings $values.settings .role.settings }}
{{- $map := and (eq .name "api") ($values.map).claim }}
{{- if $map }}
{{- $_ := set $settings "TOCSIN_MAP_FILE" (printf "/var/lib/tocsin-map/%s" $values.map.file) }}
{{- end }}
{{- $secrets := deepCopy $values.secrets }}
{{- if $values.evaluation.enabled }}
{{- range $variable, $key := dict "TOCSIN_DATABASE_URL" "uri" "TOCSIN_NATS_URL" "nats-url" "TOCSIN_API_TOKEN" "token" }}
{{- $_ := set $secrets $variable (dict "name" (printf "%s-evaluation" $prefix) "key" $key) }}
{{- end }}
{{- end }}
{{- if has .name (list "edge" "media") }}
{{- $secrets = omit $secrets "TOCSIN_DATABASE_URL" "PGPASSWORD" }}
{{- end }}
{{- if not (has .name (list "api" "iwf")) }}
{{- $secrets = omit $secrets "TOCSIN_API_TOKEN" "TOCSIN_IWF_TOKEN" }}
{{- end }}
{{- if ne .name "participating" }}
{{- $secrets = omit $secrets "TOCSIN_KMS_CLIENT_SECRET" }}
{{- end }}
{{- include "tocsin.confinedPod" 65532 }}
{{- range $field, $value := pick .role "priorityClassName" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- with $values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- if or $files $map }}
volumes:
  {{- if $map }}
  - {name: map, persistentVolumeClaim: {claimName: {{ quote $map }}, readOnly: true}}
  {{- end }}
  {{- range $index, $secret := $files }}
  - {name: files-{{ $index }}, secret: {secretName: {{ quote $secret }}, defaultMode: 288}}
  {{- end }}
{{- end }}
containers:
  - name: {{ .name }}
    image: "{{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
    imagePullPolicy: {{ $values.image.pullPolicy }}
    {{- include "tocsin.confinedContainer" . | nindent 4 }}
    resources: {{ toJson .role.resources }}
    {{- if or $files $map }}
    volumeMounts:
      {{- if $map }}
      - {name: map, mountPath: /var/lib/tocsin-map, readOnly: true}
      {{- end }}
      {{- range $index, $secret := $files }}
      - {name: files-{{ $index }}, mountPath: /etc/tocsin/{{ $secret }}, readOnly: true}
      {{- end }}
    {{- end }}
    env:
      {{- range $variable, $value := $settings }}
      {{- if and (toString $value) (not (hasKey $secrets $variable)) }}
      - name: {{ $variable }}
        {{- if kindIs "map" $value }}
        valueFrom: {{ toJson $value }}
        {{- else }}
        {{- /* A large number would otherwise get an exponent. */}}
        value: {{ ternary $value (toJson $value) (kindIs "string" $value) | quote }}
        {{- end }}
      {{- end }}
      {{- end }}
      {{- range $variable, $reference := $secrets }}
      - name: {{ $variable }}
        valueFrom: {secretKeyRef: {{ toJson $reference }}}
      {{- end }}
{{- end }}

{{/* The variables that follow from the values, as YAML. It takes a list of the root and a role's name. */}}
{{- define "tocsin.settings" -}}
{{- $name := last . }}
{{- with (first .).Values }}
OTEL_SERVICE_NAME: tocsin-{{ $name }}
TOCSIN_SIP_CORE: {{ quote .sip.core }}
{{- /* With `api`'s 2 for the directory, these make 23. Four pods of each role fit into PostgreSQL's default of 100. */}}
{{- with get (dict "controlling" 8 "participating" 5 "determination" 3 "api" 3 "iwf" 2) $name }}
TOCSIN_DATABASE_CONNECTIONS: {{ . }}
{{- end }}
{{- if has $name (list "edge" "participating" "api" "iwf") }}
TOCSIN_SHUTDOWN_DELAY_SECONDS: {{ .shutdownDelaySeconds }}
{{- end }}
{{- if eq $name "edge" }}
TOCSIN_SIP_TRUSTED: {{ join "," .sip.trusted | default "none" | quote }}
TOCSIN_SIP_ADVERTISE: {{ quote .sip.advertise }}
{{- with .sip.tls }}
{{- if .secret }}
TOCSIN_SIP_TLS_LISTEN: 0.0.0.0:5061
TOCSIN_SIP_TLS_CERT: /etc/tocsin/{{ .secret }}/tls.crt
TOCSIN_SIP_TLS_KEY: /etc/tocsin/{{ .secret }}/tls.key
TOCSIN_SIP_TLS_TRUSTED: {{ join "," .trusted | quote }}
{{- if .hasAuthorities }}
TOCSIN_SIP_TLS_CA: /etc/tocsin/{{ .secret }}/ca.crt
{{- end }}
{{- end }}
{{- end }}
{{- else if eq $name "media" }}
{{- $pairs := list }}
{{- range $own, $seen := .media.advertise }}
{{- $pairs = append $pairs (printf "%s=%s" $own $seen) }}
{{- end }}
TOCSIN_HTTP_LISTEN: 0.0.0.0:{{ .media.httpPort }}
TOCSIN_MEDIA_ADDRESS: {fieldRef: {fieldPath: status.podIP}}
TOCSIN_MEDIA_ADVERTISE: {{ join "," $pairs | quote }}
TOCSIN_MEDIA_PORTS: {{ .media.ports.first }}-{{ .media.ports.last }}
TOCSIN_MEDIA_DRAIN_SECONDS: {{ .media.drainSeconds }}
{{- end }}
{{- end }}
{{- end }}
