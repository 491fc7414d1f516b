{{- $prefix := include "tocsin.name" . }}
{{- $kept := dig "data" dict (lookup "v1" "Secret" .Release.Namespace (printf "%s-evaluation" $prefix)) }}
{{- $claim := and $kept (lookup "v1" "PersistentVolumeClaim" .Release.Namespace (printf "%s-postgres" $prefix)) }}
{{- $isRunning := and $kept (lookup "apps/v1" "Deployment" .Release.Namespace (printf "%s-postgres" $prefix)) }}
{{- if and $isRunning (not .Values.evaluation.enabled) (not .Values.evaluation.leave) }}
{{- fail "this release runs on its evaluation database, and these values would stop that. To keep its values, upgrade with --reset-then-reuse-values. To move to another database, set evaluation.leave" }}
{{- end }}
{{- /* Once they exist, only an uninstall deletes the data and its password. */}}
{{- if or .Values.evaluation.enabled $claim }}
{{- $password := $kept.password | default (randAlphaNum 32 | b64enc) }}
{{- $nats := $kept.nats | default (print "t" (randAlphaNum 31) | b64enc) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "tocsin.metadata" (list . "evaluation") | nindent 2 }}
data:
  password: {{ $password }}
  uri: {{ printf "postgres://tocsin:%s@%s-postgres/tocsin" (b64dec $password) $prefix | b64enc }}
  nats: {{ $nats }}
  nats-url: {{ printf "nats://%s@%s-nats:4222" (b64dec $nats) $prefix | b64enc }}
  token: {{ $kept.token | default (randAlphaNum 32 | b64enc) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "tocsin.metadata" (list . "postgres") | nindent 2 }}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ ternary .Values.evaluation.storage (dig "spec" "resources" "requests" "storage" "" ($claim | default dict)) .Values.evaluation.enabled }}}}
{{- end }}
{{- if .Values.evaluation.enabled }}
{{- range $name, $port := dict "postgres" 5432 "nats" 4222 }}
{{- $it := list $ $name }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tocsin.metadata" $it | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "tocsin.selector" $it | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tocsin.selector" $it | nindent 8 }}
    spec:
      {{- include "tocsin.confinedPod" 999 | nindent 6 }}
      {{- if eq $name "postgres" }}
      {{- /* A deleted pod's successor waits until that is gone, or two servers would write the same files. All nodes share this key. */}}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/os
              labelSelector:
                matchLabels:
                  {{- include "tocsin.selector" $it | nindent 18 }}
      {{- end }}
      containers:
        - name: {{ $name }}
          image: {{ get $.Values.evaluation (printf "%sImage" $name) | quote }}
          {{- include "tocsin.confinedContainer" . | nindent 10 }}
          {{- /* On a busy node CPU is shared by these requests, and every alert waits for PostgreSQL. */}}
          resources: {requests: {cpu: {{ ternary ($.Values.evaluation.postgresCpu | default "750m") "100m" (eq $name "postgres") }}, memory: 128Mi}, limits: {memory: 1Gi}}
          ports: [{containerPort: {{ $port }}}]
          readinessProbe: {tcpSocket: {port: {{ $port }}}, periodSeconds: 2}
      {{- if eq $name "postgres" }}
          args: [postgres, -c, max_connections=300]
          env:
            - {name: POSTGRES_USER, value: tocsin}
            - {name: PGDATA, value: /data/postgres}
            - {name: POSTGRES_PASSWORD, valueFrom: {secretKeyRef: {name: {{ $prefix }}-evaluation, key: password}}}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: sockets, mountPath: /var/run/postgresql}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: {{ $prefix }}-postgres}}
        - {name: sockets, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
      {{- else }}
          args: [--auth, $(TOKEN), --jetstream, --store_dir, /data]
          env: [{name: TOKEN, valueFrom: {secretKeyRef: {name: {{ $prefix }}-evaluation, key: nats}}}]
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, emptyDir: {}}]
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tocsin.metadata" $it | nindent 2 }}
spec:
  selector:
    {{- include "tocsin.selector" $it | nindent 4 }}
  ports: [{port: {{ $port }}}]
{{- /* No selector matches a media pod on its node's network, so NATS then has only its token. */}}
{{- if and $.Values.networkPolicy.enabled (not (and (eq $name "nats") $.Values.media.hostNetwork)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "tocsin.metadata" $it | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tocsin.selector" $it | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ $port }}}]
      from:
        - podSelector:
            matchLabels:
              {{- include "tocsin.selector" (list $ "") | nindent 14 }}
{{- end }}
{{- end }}
{{- end }}
