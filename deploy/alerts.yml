# Prometheus rules for a daemon that is scraped as the job "opfd". docs/operations.md says what to do about each.
groups:
  - name: opfd
    rules:
      - alert: OpfdDown
        expr: up{job="opfd"} == 0 or absent(up{job="opfd"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer, so no setpoints are being made."}

      - alert: OpfdNotReady
        expr: opfd_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "The daemon has not finished its first solve."}

      # A restart takes seconds and can fall between two scrapes, but it may have opened the loop.
      - alert: OpfdRestarted
        expr: changes(process_start_time_seconds{job="opfd"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The daemon has restarted: check its mode."}

      - alert: OpfdSuspended
        expr: opfd_suspended == 1
        labels: {severity: critical}
        annotations: {summary: "The loop has suspended itself, and stays open until an operator closes it."}

      - alert: OpfdFeedLost
        expr: opfd_feed_lost == 1
        labels: {severity: critical}
        annotations: {summary: "No usable telemetry is coming, and setpoints are not renewed."}

      - alert: OpfdSolvesFailing
        expr: increase(opfd_solves_total{status="failed"}[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "A solve has found no power flow in the last five minutes."}

      - alert: OpfdHighAlarm
        expr: opfd_alarms_active{priority="high"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Alarms of high priority are active: {{ $value }}."}

      - alert: OpfdAlarmsUnattended
        expr: opfd_alarms_unacknowledged > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Alarms have waited a quarter of an hour to be acknowledged."}

      - alert: OpfdStorageFailed
        expr: opfd_storage_failed == 1
        labels: {severity: critical}
        annotations: {summary: "The state folder cannot be written, so a restart would lose commands and alarms."}

      - alert: OpfdTelemetryRejected
        expr: >
          sum without (outcome) (rate(opfd_telemetry_messages_total{outcome="rejected"}[5m]))
          > 0.01 * sum without (outcome) (rate(opfd_telemetry_messages_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than 1% of the telemetry is being rejected."}

      - alert: OpfdTelemetryRowsSkipped
        expr: increase(opfd_telemetry_skipped_rows_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Bad rows keep being left out of the telemetry."}

      - alert: OpfdTelemetryUnknown
        expr: opfd_telemetry_unknown == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A feed sends tables or columns that the daemon does not know, and so does not use."}

      - alert: OpfdTelemetryOld
        expr: opfd_telemetry_old == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The time of the telemetry is far from the daemon's clock."}

      - alert: OpfdIslanded
        expr: opfd_islanded == 1
        labels: {severity: warning}
        annotations: {summary: "Buses are cut off from the main grid."}

      - alert: OpfdSetpointsWithheld
        expr: opfd_setpoints_withheld == 1
        labels: {severity: critical}
        annotations: {summary: "The loop is closed, but no answer is good enough to be applied."}

      - alert: OpfdEtcdUnreachable
        expr: opfd_etcd_unreachable == 1
        labels: {severity: critical}
        annotations: {summary: "The daemon cannot reach etcd, and so cannot be active."}

      - alert: OpfdNoStandby
        expr: opfd_no_standby == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "No standby could take over with the loop closed."}

      - alert: OpfdTakeover
        expr: changes(opfd_epoch[10m]) > 0 and opfd_active == 1
        labels: {severity: warning}
        annotations: {summary: "This daemon has become the active one."}

      - alert: OpfdPointsHeld
        expr: opfd_held_points > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Points are held at their last good value: {{ $value }}."}

      # The alarm waits for four sweeps' time on a large network. For a fixed bound, use the metric of the lag.
      - alert: OpfdSecurityStale
        expr: opfd_security_stale == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Outages are not being analysed, or their results are far behind the telemetry."}

      # Set the threshold to the period of your feed.
      - alert: OpfdTicksSlow
        expr: histogram_quantile(0.99, rate(opfd_tick_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "One tick in a hundred takes more than a second."}
