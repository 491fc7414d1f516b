{{- /*
It is no hook, because the database may be part of the same release. New pods that use it stay unready until this has
run, and old ones go on working. A Job cannot be changed, so its name follows from its content.
*/}}
{{- $pod := include "tocsin.pod" (dict "root" . "name" "migrate" "role" .Values.defaults "settings" (dict "TOCSIN_MIGRATE_WAIT_SECONDS" 600)) }}
{{- $digest := printf "%s %d" $pod .Release.Revision | sha256sum | trunc 8 }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "tocsin.metadata" (list . "migrate" (printf "migrate-%s" $digest)) | nindent 2 }}
spec:
  backoffLimit: 12
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels:
        {{- include "tocsin.selector" (list . "migrate") | nindent 8 }}
    spec:
      restartPolicy: OnFailure
      {{- $pod | nindent 6 }}
          args: [migrate]
