groups:
  - name: tokenward
    rules:
      - alert: TokenwardRefreshStorm
        # Four times the last hour's rate, and at least one a second.
        expr: sum(rate(tokenward_refreshes_total[5m])) > 4 * sum(rate(tokenward_refreshes_total[1h] offset 15m)) and sum(rate(tokenward_refreshes_total[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Refreshes are far above their usual rate. The console shows who sends them.
      - alert: TokenwardRefreshTokenReused
        expr: sum(increase(tokenward_refresh_reuse_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A used refresh token came back, so it may be stolen. The audit event `reuse` names the user.
      - alert: TokenwardStoreDown
        expr: tokenward_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The store does not answer or takes no writes, and requests get 503.
      - alert: TokenwardStoreLostData
        expr: time() - tokenward_store_lost_timestamp_seconds < 3600 and tokenward_store_lost_timestamp_seconds > 0
        labels: { severity: critical }
        annotations:
          summary: The store has lost or evicted data. Users must log in again, and suspensions may be gone.
      - alert: TokenwardFeedDown
        expr: tokenward_feed_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node cannot trust its cache, so every request goes to the store.
      - alert: TokenwardAuthCenterFailing
        expr: sum(rate(tokenward_auth_center_calls_total{outcome!~"active|inactive"}[5m])) / sum(rate(tokenward_auth_center_calls_total[5m])) > 0.1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Over a tenth of introspection calls fail or are shed. The log has the cause.
      - alert: TokenwardRecheckFailing
        expr: sum(rate(tokenward_rechecks_total{outcome!~"yes|no"}[5m])) / sum(rate(tokenward_rechecks_total[5m])) > 0.1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Over a tenth of rechecks get no answer, so sessions are not renewed. The log has the cause.
      - alert: TokenwardSignInFailing
        expr: sum by (issuer) (rate(tokenward_sign_ins_total{outcome="error"}[5m])) / sum by (issuer) (rate(tokenward_sign_ins_total[5m])) > 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Most sign-ins at {{ $labels.issuer }} fail with an outage. The log has the cause.
      - alert: TokenwardKeySetFailing
        expr: sum by (instance, issuer) (increase(tokenward_key_set_fetches_total{outcome="error"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: An issuer's key set cannot be fetched. Its last good keys serve for keep_keys_for.
      - alert: TokenwardKeyRotationOverdue
        expr: tokenward_signing_key_overdue_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: The signing key is over an hour past signing.rotate_every.
      - alert: TokenwardAuditLinesDropped
        expr: increase(tokenward_log_lines_dropped_total{kind="audit"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Audit lines were lost, because standard output is not read or cannot be written.
