{{- $roles := include "tocsin.roles" . | fromYaml | keys | sortAlpha }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "tocsin.metadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "tocsin.pod" (dict "root" . "name" "test" "role" .Values.defaults "settings" dict) | nindent 2 }}
      args: [check, --wait, "60", {{ join ", " $roles }}]
