{{- if .Values.networkPolicy.enabled }}
{{- range $name, $_ := include "tocsin.roles" . | fromYaml }}
{{- $http := $.Values.networkPolicy.metricsFrom }}
{{- if has $name (list "api" "iwf") }}
{{- $http = concat $http $.Values.networkPolicy.apiFrom }}
{{- end }}
{{- if eq $name "participating" }}
{{- $http = concat $http ($.Values.networkPolicy.xcapFrom | default list) }}
{{- end }}
{{- /* A rule with an empty `from` would let everyone in, so it is left out. */}}
{{- $rules := list }}
{{- if $http }}
{{- $rules = append $rules (dict "from" $http "ports" (list (dict "port" "http"))) }}
{{- end }}
{{- if eq $name "edge" }}
{{- range $.Values.sip.trusted }}
{{- $ports := list (dict "port" 5060 "protocol" "UDP") (dict "port" 5060) (dict "port" 5061) }}
{{- $rules = append $rules (dict "from" (list (dict "ipBlock" (dict "cidr" .))) "ports" $ports) }}
{{- end }}
{{- range $.Values.sip.tls.from }}
{{- $rules = append $rules (dict "from" (list (dict "ipBlock" (dict "cidr" .))) "ports" (list (dict "port" 5061))) }}
{{- end }}
{{- else if eq $name "media" }}
{{- $ports := dict "port" $.Values.media.ports.first "endPort" $.Values.media.ports.last "protocol" "UDP" }}
{{- $rules = append $rules (dict "ports" (list $ports)) }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "tocsin.metadata" (list $ $name) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tocsin.selector" (list $ $name) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- toYaml $rules | nindent 4 }}
{{- end }}
{{- end }}
