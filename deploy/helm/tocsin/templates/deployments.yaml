{{- range $name, $role := include "tocsin.roles" . | fromYaml }}
{{- $it := list $ $name }}
{{- $isMedia := eq $name "media" }}
{{- $isOnNode := and $isMedia $.Values.media.hostNetwork }}
{{- $http := ternary $.Values.media.httpPort 8080 $isMedia }}
{{- /*
The number of replicas is left to the autoscaler, or else a rollback would set it back. Taking it out of a Deployment
that has had it cuts that to one until the autoscaler acts, so that waits for an upgrade at which it has not scaled up.
*/}}
{{- $replicas := $role.replicas }}
{{- if $role.autoscaling.enabled }}
{{- $live := lookup "apps/v1" "Deployment" $.Release.Namespace (printf "%s-%s" (include "tocsin.name" $) $name) }}
{{- $count := dig "spec" "replicas" 0 $live | int }}
{{- $isLeft := dig "metadata" "annotations" "tocsin/replicas-from" "" $live }}
{{- $replicas = ternary $count 0 (and (not $isLeft) (gt $count (int $role.replicas))) }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tocsin.metadata" $it | nindent 2 }}
  {{- if not $replicas }}
  annotations: {tocsin/replicas-from: autoscaler}
  {{- end }}
spec:
  {{- if $replicas }}
  replicas: {{ $replicas }}
  {{- end }}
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
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "tocsin.selector" $it | nindent 14 }}
      {{- /* As a second constraint, the zone would turn the first off on nodes that have none. */}}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    {{- include "tocsin.selector" $it | nindent 20 }}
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
