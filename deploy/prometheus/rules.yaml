groups:
  - name: tocsin
    rules:
      - alert: TocsinRoleDown
        expr: |
          sum by (namespace, role) (tocsin_role_ready) == 0
          or (count by (namespace, role) (last_over_time(tocsin_role_ready[1d])) unless count by (namespace, role) (tocsin_role_ready))
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.role }} is ready.
          action: Read /readyz of one of its pods, which names what it waits for. If it has no pod, look at its Deployment's events.
      - alert: TocsinDegraded
        expr: max by (namespace) (tocsin_degraded) > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: Alerts go out without PostgreSQL. Nobody can cancel one, make a call or log on.
          action: Bring PostgreSQL back, and do not restart Tocsin before that, because it works from memory. Tell the control room.
      - alert: TocsinNoSpare
        expr: min by (namespace) (tocsin_spare_usable) == 0 and max by (namespace) (max_over_time(tocsin_spare_usable[1d])) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: JetStream no longer works, so a failover of PostgreSQL would stop alerts.
          action: Check that most NATS servers are up and have disk space. The log of controlling has the cause.
      - alert: TocsinNotScraped
        expr: absent(tocsin_ready)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No process of Tocsin is being scraped.
          action: Check that its pods run, and that networkPolicy.metricsFrom lets Prometheus in.
      - alert: TocsinRoleAlone
        expr: sum by (namespace, role) (tocsin_role_ready) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Only one replica of {{ $labels.role }} is ready.
          action: Find out why the others are not. A media pod needs a node without another.
      - alert: TocsinAlertUndelivered
        expr: max by (namespace) (tocsin_oldest_undelivered_age_seconds) > 30
        labels: {severity: warning}
        annotations:
          summary: A member has not been reached by an alert for over 30 s.
          action: Have the control room reach them another way; the console names them. If there are many, check the core and the route to it.
      - alert: TocsinNobodyReached
        expr: max by (namespace) (tocsin_alerts_unheard) > 0
        labels: {severity: critical}
        annotations:
          summary: An alert has reached nobody, or has nobody to tell.
          action: Tell the control room. If the alert has members, check TOCSIN_SIP_CORE and the core itself. TOCSIN_LOG=info,tocsin_edge=debug shows each failure.
      - alert: TocsinWebhookFailing
        expr: max by (namespace) (tocsin_webhooks_failing) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A webhook's receiver is not taking its events.
          action: GET /v1/webhooks/ID/status has the cause. Its events are kept for it.
      - alert: TocsinDeliverySlow
        expr: histogram_quantile(0.9, sum by (namespace, le) (rate(tocsin_alert_first_member_seconds_bucket[5m]))) > 1
        labels: {severity: warning}
        annotations:
          summary: Alerts take over a second to reach their first member.
          action: Open the trace of a recent alert, and see whether the time goes to PostgreSQL, a queue or the core.
      - alert: TocsinRequestsFailing
        expr: sum by (namespace) (rate(tocsin_sip_refusals_total{status=~"500|503"}[2m])) > 0.1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: SIP requests are told to try again.
          action: Check PostgreSQL and NATS, and then the logs of participating and controlling for the cause.
      - alert: TocsinSheddingLoad
        expr: sum by (namespace, queue) (rate(tocsin_shed_total[2m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The queue of {{ $labels.queue }} overflows.
          action: Add replicas of the role that is short of CPU. For reports, raise TOCSIN_LOCATION_REPORT_SECONDS and _METRES.
      - alert: TocsinDeterminationLagging
        expr: histogram_quantile(0.9, sum by (namespace, le, stage) (rate(tocsin_determination_lag_seconds_bucket[5m]))) > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: People who move are told of adhoc alerts late.
          action: If the stage is position, give participating and determination more CPU. If it is matches, check PostgreSQL.
      - alert: TocsinFloorSlow
        expr: histogram_quantile(0.9, sum by (namespace, le) (rate(tocsin_floor_grant_seconds_bucket{floor="idle"}[5m]))) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An idle floor takes over 100 ms to grant.
          action: Add replicas of media, and remove any CPU limit from them.
      - alert: TocsinRadioGatewaySilent
        expr: max by (namespace) (tocsin_iwf_unacknowledged_age_seconds) > 30
        labels: {severity: critical}
        annotations:
          summary: The radio gateway is not acknowledging notifications.
          action: Check the gateway, its token and its way to iwf. Its notifications are kept for it.
      - alert: TocsinKeysRunOut
        expr: min by (namespace) (tocsin_kms_keys_left_seconds) < 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Within a day, clients that upload a key will not be able to log on.
          action: Renew the files in TOCSIN_KMS_KEYS, or check the KMS. The log of participating has any failure.
      - alert: TocsinAlertUntaken
        expr: max by (namespace) (tocsin_oldest_untaken_age_seconds) > 120
        labels: {severity: critical}
        annotations:
          summary: A call for help has waited two minutes, and nobody has taken charge.
          action: Telephone the control room. Check that its console is open, and that it shows nothing as down.
      - alert: TocsinRecordingsLost
        expr: sum by (namespace) (increase(tocsin_recordings_total{outcome="lost"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Speech that was to be recorded has been lost.
          action: Bring back PostgreSQL and controlling, which store it. Until then it waits in the memory of media, which is full.
      - alert: TocsinDocumentsFailing
        expr: sum by (namespace) (rate(tocsin_documents_answered_total{status="503"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Handsets that are switched on cannot fetch their documents.
          action: Check PostgreSQL and the identity server. The log of participating has the cause.
      - alert: TocsinKeyUploadsRefused
        expr: sum by (namespace) (rate(tocsin_key_uploads_total{outcome="refused"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Clients cannot log on, because their keys are refused.
          action: Check the clocks, the service's security_identity, and that the clients use the same KMS. The log of participating has each cause.
      - alert: TocsinRemovalsWaiting
        expr: max by (namespace) (max_over_time(tocsin_removals_waiting[10m])) > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: Someone or something that a sync has left out is still in the directory after a day.
          action: Run the sync with --dry-run, which names each with what it waits for. Have the control room cancel any alert that is over.
