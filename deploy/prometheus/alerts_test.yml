# Each alert stays quiet at the first time and fires at the second: promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'tokenward_refreshes_total', values: 0+60x90 6000+600x20 }
    alert_rule_test:
      - { eval_time: 90m, alertname: TokenwardRefreshStorm, exp_alerts: [] }
      - eval_time: 105m
        alertname: TokenwardRefreshStorm
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Refreshes are far above their usual rate. The console shows who sends them.
  - interval: 1m
    input_series:
      - { series: 'tokenward_refresh_reuse_total', values: 0x10 1x10 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TokenwardRefreshTokenReused, exp_alerts: [] }
      - eval_time: 12m
        alertname: TokenwardRefreshTokenReused
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A used refresh token came back, so it may be stolen. The audit event `reuse` names the user.
  - interval: 1m
    input_series:
      - { series: 'tokenward_store_up', values: 1 0 1 1 0x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: TokenwardStoreDown, exp_alerts: [] }
      - eval_time: 6m
        alertname: TokenwardStoreDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The store does not answer or takes no writes, and requests get 503.
  - interval: 1m
    input_series:
      - { series: 'tokenward_store_lost_timestamp_seconds', values: 0 0 120x70 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TokenwardStoreLostData, exp_alerts: [] }
      - eval_time: 3m
        alertname: TokenwardStoreLostData
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The store has lost or evicted data. Users must log in again, and suspensions may be gone.
      - { eval_time: 65m, alertname: TokenwardStoreLostData, exp_alerts: [] }
  - interval: 1m
    input_series:
      - { series: 'tokenward_feed_up', values: 1 0 1 1 0x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: TokenwardFeedDown, exp_alerts: [] }
      - eval_time: 6m
        alertname: TokenwardFeedDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The node cannot trust its cache, so every request goes to the store.
  - interval: 1m
    input_series:
      - { series: 'tokenward_auth_center_calls_total{outcome="inactive"}', values: 0+100x20 }
      - { series: 'tokenward_auth_center_calls_total{outcome="breaker_open"}', values: 0+1x10 110+100x9 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TokenwardAuthCenterFailing, exp_alerts: [] }
      - eval_time: 16m
        alertname: TokenwardAuthCenterFailing
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Over a tenth of introspection calls fail or are shed. The log has the cause.
  - interval: 1m
    input_series:
      - { series: 'tokenward_key_set_fetches_total{issuer="idp",outcome="error"}', values: 0 1x20 2+6x30 }
    alert_rule_test:
      - { eval_time: 20m, alertname: TokenwardKeySetFailing, exp_alerts: [] }
      - eval_time: 45m
        alertname: TokenwardKeySetFailing
        exp_alerts:
          - exp_labels: { severity: warning, issuer: idp }
            exp_annotations:
              summary: An issuer's key set cannot be fetched. Its last good keys serve for keep_keys_for.
  - interval: 1m
    input_series:
      - { series: 'tokenward_signing_key_overdue_seconds', values: 0+60x90 }
    alert_rule_test:
      - { eval_time: 60m, alertname: TokenwardKeyRotationOverdue, exp_alerts: [] }
      - eval_time: 61m
        alertname: TokenwardKeyRotationOverdue
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The signing key is over an hour past signing.rotate_every.
  - interval: 1m
    input_series:
      - { series: 'tokenward_rechecks_total{outcome="no"}', values: 0+60x20 }
      - { series: 'tokenward_rechecks_total{outcome="error"}', values: 0x10 60+60x10 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TokenwardRecheckFailing, exp_alerts: [] }
      - eval_time: 16m
        alertname: TokenwardRecheckFailing
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Over a tenth of rechecks get no answer, so sessions are not renewed. The log has the cause.
  - interval: 1m
    input_series:
      - { series: 'tokenward_log_lines_dropped_total{kind="access"}', values: 0+600x20 }
      - { series: 'tokenward_log_lines_dropped_total{kind="audit"}', values: 0x10 1x10 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TokenwardAuditLinesDropped, exp_alerts: [] }
      - eval_time: 12m
        alertname: TokenwardAuditLinesDropped
        exp_alerts:
          - exp_labels: { severity: critical, kind: audit }
            exp_annotations:
              summary: Audit lines were lost, because standard output is not read or cannot be written.
  - interval: 1m
    input_series:
      - { series: 'tokenward_sign_ins_total{issuer="company",outcome="ok"}', values: 0+10x10 100x10 }
      - { series: 'tokenward_sign_ins_total{issuer="company",outcome="error"}', values: 0x10 10+10x10 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TokenwardSignInFailing, exp_alerts: [] }
      - eval_time: 18m
        alertname: TokenwardSignInFailing
        exp_alerts:
          - exp_labels: { severity: critical, issuer: company }
            exp_annotations:
              summary: Most sign-ins at company fail with an outage. The log has the cause.
