{{- range $name, $role := include "tocsin.roles" . | fromYaml }}
{{- $it := list $ $name }}
{{- $isMedia := eq $name "media" }}
{{- $isOnNode := and $isMedia $.Values.media.hostNetwork }}
{{- $http := ternary $.Values.media.httpPort 8080 $isMedia }}
{{- $replicas := $role.replicas }}
{{- if $role.autoscaling.enabled }}
{{- /* An upgrade keeps what the autoscaler has chosen. */}}
{{- $live := lookup "apps/v1" "Deployment" $.Release.Namespace (printf "%s-%s" (include "tocsin.name" $) $name) }}
{{- $replicas = max $replicas (dig "spec" "replicas" 0 $live) }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tocsin.metadata" $it | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  minReadySeconds: 5
  strategy:
    {{- /* On a node's network, the new pod may need the old one's ports. */}}
    rollingUpdate: {maxSurge: {{ ternary 0 1 $isOnNode }}, maxUnavailable: {{ ternary 1 0 $isOnNode }}}
  selector:
    matchLabels:
      {{- include "tocsin.selector" $it | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tocsin.selector" $it | nindent 8 }}
      annotations:
        {{- merge dict $role.podAnnotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString $http)) | toYaml | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: {{ ternary $.Values.media.drainSeconds (add $.Values.shutdownDelaySeconds 30) $isMedia | add 15 }}
      {{- if $isOnNode }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "tocsin.selector" $it | nindent 14 }}
        {{- end }}
      {{- include "tocsin.pod" (dict "root" $ "name" $name "role" $role "settings" (include "tocsin.settings" $it | fromYaml)) | nindent 6 }}
          args: [serve, {{ $name }}]
          ports:
            - {name: http, containerPort: {{ $http }}{{ if $isOnNode }}, hostPort: {{ $http }}{{ end }}}
            {{- if eq $name "edge" }}
            - {name: sip-udp, containerPort: 5060, protocol: UDP}
            - {name: sip-tcp, containerPort: 5060}
            {{- if $.Values.sip.tls.secret }}
            - {name: sip-tls, containerPort: 5061}
            {{- end }}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 5
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 3
{{- end }}
