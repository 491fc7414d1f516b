# For `promtool test rules`. All is well for five minutes, and then it is not.
rule_files: [../deploy/prometheus/rules.yaml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - {series: 'tocsin_role_ready{role="edge"}', values: 1x20 0x39}
      - {series: 'tocsin_role_ready{role="iwf"}', values: 1x20 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinRoleDown}
      - eval_time: 14m
        alertname: TocsinRoleDown
        exp_alerts:
          - exp_labels: {severity: critical, role: edge}
            exp_annotations:
              summary: No replica of edge is ready.
              action: Read /readyz of one of its pods, which names what it waits for. If it has no pod, look at its Deployment's events.
          - exp_labels: {severity: critical, role: iwf}
            exp_annotations:
              summary: No replica of iwf is ready.
              action: Read /readyz of one of its pods, which names what it waits for. If it has no pod, look at its Deployment's events.
  - interval: 15s
    input_series:
      - {series: 'tocsin_ready', values: 1x20 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinNotScraped}
      - eval_time: 14m
        alertname: TocsinNotScraped
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No process of Tocsin is being scraped.
              action: Check that its pods run, and that networkPolicy.metricsFrom lets Prometheus in.
  - interval: 15s
    input_series:
      - {series: 'tocsin_role_ready{role="media",pod="a"}', values: 1x60}
      - {series: 'tocsin_role_ready{role="media",pod="b"}', values: 1x20 0x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinRoleAlone}
      - eval_time: 14m
        alertname: TocsinRoleAlone
        exp_alerts:
          - exp_labels: {severity: warning, role: media}
            exp_annotations:
              summary: Only one replica of media is ready.
              action: Find out why the others are not. A media pod needs a node without another.
  - interval: 15s
    input_series:
      - {series: 'tocsin_oldest_undelivered_age_seconds', values: 2x20 15+15x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinAlertUndelivered}
      - eval_time: 14m
        alertname: TocsinAlertUndelivered
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A member has not been reached by an alert for over 30 s.
              action: Have the control room reach them another way; the console names them. If there are many, check the core and the route to it.
  - interval: 15s
    input_series:
      - {series: 'tocsin_alerts_unheard', values: 0x20 1x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinNobodyReached}
      - eval_time: 14m
        alertname: TocsinNobodyReached
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: An alert has reached nobody, or has nobody to tell.
              action: Tell the control room. If the alert has members, check TOCSIN_SIP_CORE and the core itself. TOCSIN_LOG=info,tocsin_edge=debug shows each failure.
  - interval: 15s
    input_series:
      - {series: 'tocsin_alert_first_member_seconds_bucket{le="0.01"}', values: 0+10x60}
      - {series: 'tocsin_alert_first_member_seconds_bucket{le="5"}', values: 0+10x20 250+50x39}
      - {series: 'tocsin_alert_first_member_seconds_bucket{le="+Inf"}', values: 0+10x20 250+50x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinDeliverySlow}
      - eval_time: 14m
        alertname: TocsinDeliverySlow
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Alerts take over a second to reach their first member.
              action: Open the trace of a recent alert, and see whether the time goes to PostgreSQL, a queue or the core.
  - interval: 15s
    input_series:
      - {series: 'tocsin_sip_refusals_total{status="500"}', values: 0x20 9+9x39}
      - {series: 'tocsin_sip_refusals_total{status="403"}', values: 0+99x60}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinRequestsFailing}
      - eval_time: 14m
        alertname: TocsinRequestsFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: SIP requests are told to try again.
              action: Check PostgreSQL and NATS, and then the logs of participating and controlling for the cause.
  - interval: 15s
    input_series:
      - {series: 'tocsin_shed_total{queue="reports"}', values: 0x20 5+5x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinSheddingLoad}
      - eval_time: 14m
        alertname: TocsinSheddingLoad
        exp_alerts:
          - exp_labels: {severity: warning, queue: reports}
            exp_annotations:
              summary: The queue of reports overflows.
              action: Add replicas of the role that is short of CPU. For reports, raise TOCSIN_LOCATION_REPORT_SECONDS and _METRES.
  - interval: 15s
    input_series:
      - {series: 'tocsin_determination_lag_seconds_bucket{stage="matches",le="0.01"}', values: 0+10x60}
      - {series: 'tocsin_determination_lag_seconds_bucket{stage="matches",le="5"}', values: 0+10x20 250+50x39}
      - {series: 'tocsin_determination_lag_seconds_bucket{stage="matches",le="+Inf"}', values: 0+10x20 250+50x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinDeterminationLagging}
      - eval_time: 14m
        alertname: TocsinDeterminationLagging
        exp_alerts:
          - exp_labels: {severity: warning, stage: matches}
            exp_annotations:
              summary: People who move are told of adhoc alerts late.
              action: If the stage is position, give participating and determination more CPU. If it is matches, check PostgreSQL.
  - interval: 15s
    input_series:
      - {series: 'tocsin_floor_grant_seconds_bucket{floor="idle",le="0.01"}', values: 0+10x60}
      - {series: 'tocsin_floor_grant_seconds_bucket{floor="idle",le="5"}', values: 0+10x20 250+50x39}
      - {series: 'tocsin_floor_grant_seconds_bucket{floor="idle",le="+Inf"}', values: 0+10x20 250+50x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinFloorSlow}
      - eval_time: 14m
        alertname: TocsinFloorSlow
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: An idle floor takes over 100 ms to grant.
              action: Add replicas of media, and remove any CPU limit from them.
  - interval: 15s
    input_series:
      - {series: 'tocsin_iwf_unacknowledged_age_seconds', values: 0x20 15+15x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinRadioGatewaySilent}
      - eval_time: 14m
        alertname: TocsinRadioGatewaySilent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The radio gateway is not acknowledging notifications.
              action: Check the gateway, its token and its way to iwf. Its notifications are kept for it.
  - interval: 15s
    input_series:
      - {series: 'tocsin_degraded{pod="a"}', values: 0x20 1x39}
      - {series: 'tocsin_spare_usable{namespace="lost"}', values: 1x20 0x39}
      - {series: 'tocsin_spare_usable{namespace="never"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinDegraded}
      - {eval_time: 4m, alertname: TocsinNoSpare}
      - eval_time: 14m
        alertname: TocsinDegraded
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Alerts go out without PostgreSQL. Nobody can cancel one, make a call or log on.
              action: Bring PostgreSQL back, and do not restart Tocsin before that, because it works from memory. Tell the control room.
      - eval_time: 14m
        alertname: TocsinNoSpare
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lost}
            exp_annotations:
              summary: JetStream no longer works, so a failover of PostgreSQL would stop alerts.
              action: Check that most NATS servers are up and have disk space. The log of controlling has the cause.
  - interval: 15s
    input_series:
      - {series: 'tocsin_webhooks_failing{pod="a"}', values: 0x4 1x2 0x14 1x39}
    alert_rule_test:
      - {eval_time: 90s, alertname: TocsinWebhookFailing}
      - eval_time: 14m
        alertname: TocsinWebhookFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A webhook's receiver is not taking its events.
              action: GET /v1/webhooks/ID/status has the cause. Its events are kept for it.
  - interval: 1m
    input_series:
      - {series: 'tocsin_kms_keys_left_seconds{pod="a"}', values: 87000-60x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: TocsinKeysRunOut}
      - eval_time: 20m
        alertname: TocsinKeysRunOut
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Within a day, clients that upload a key will not be able to log on.
              action: Renew the files in TOCSIN_KMS_KEYS, or check the KMS. The log of participating has any failure.
  - interval: 15s
    input_series:
      - {series: 'tocsin_oldest_untaken_age_seconds', values: 0x20 0+15x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinAlertUntaken}
      - eval_time: 14m
        alertname: TocsinAlertUntaken
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A call for help has waited two minutes, and nobody has taken charge.
              action: Telephone the control room. Check that its console is open, and that it shows nothing as down.
  - interval: 15s
    input_series:
      - {series: 'tocsin_recordings_total{outcome="lost"}', values: 0x20 0+1x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinRecordingsLost}
      - eval_time: 14m
        alertname: TocsinRecordingsLost
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Speech that was to be recorded has been lost.
              action: Bring back PostgreSQL and controlling, which store it. Until then it waits in the memory of media, which is full.
  - interval: 15s
    input_series:
      - {series: 'tocsin_documents_answered_total{status="503"}', values: 0x20 0+1x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinDocumentsFailing}
      - eval_time: 14m
        alertname: TocsinDocumentsFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Handsets that are switched on cannot fetch their documents.
              action: Check PostgreSQL and the identity server. The log of participating has the cause.
  - interval: 15s
    input_series:
      - {series: 'tocsin_key_uploads_total{outcome="refused"}', values: 0x20 0+15x39}
    alert_rule_test:
      - {eval_time: 4m, alertname: TocsinKeyUploadsRefused}
      - eval_time: 14m
        alertname: TocsinKeyUploadsRefused
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Clients cannot log on, because their keys are refused.
              action: Check the clocks, the service's security_identity, and that the clients use the same KMS. The log of participating has each cause.
  - interval: 5m
    input_series:
      - {series: tocsin_removals_waiting, values: 0x11 2x300}
    alert_rule_test:
      - {eval_time: 24h, alertname: TocsinRemovalsWaiting}
      - eval_time: 25h30m
        alertname: TocsinRemovalsWaiting
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Someone or something that a sync has left out is still in the directory after a day.
              action: Run the sync with --dry-run, which names each with what it waits for. Have the control room cancel any alert that is over.
