{{- $roles := include "tocsin.roles" . | fromYaml }}
{{- if $roles.edge }}
{{- if and .Values.sip.core (ne .Values.sip.service.type "ClusterIP") (not .Values.sip.advertise) }}
{{- fail "sip.advertise is not set, so the core would be told to send to pods' own addresses" }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  {{- include "tocsin.metadata" (list . "edge") | nindent 2 }}
  annotations: {{ toJson .Values.sip.service.annotations }}
spec:
  type: {{ .Values.sip.service.type }}
  {{- if ne .Values.sip.service.type "ClusterIP" }}
  # Trust goes by source address, which a second hop between nodes would replace.
  externalTrafficPolicy: Local
  {{- end }}
  selector:
    {{- include "tocsin.selector" (list . "edge") | nindent 4 }}
  ports:
    - {name: sip-udp, port: 5060, targetPort: sip-udp, protocol: UDP}
    - {name: sip-tcp, port: 5060, targetPort: sip-tcp, protocol: TCP}
    {{- if .Values.sip.tls.secret }}
    - {name: sip-tls, port: 5061, targetPort: sip-tls, protocol: TCP}
    {{- end }}
{{- end }}
{{- range $name, $_ := pick $roles "api" "iwf" "participating" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tocsin.metadata" (list $ $name) | nindent 2 }}
spec:
  selector:
    {{- include "tocsin.selector" (list $ $name) | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- end }}
