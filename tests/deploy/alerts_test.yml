# For `promtool test rules`: a healthy daemon raises nothing, and each fault raises its alert.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'up{job="opfd"}', values: 1x30}
      - {series: 'process_start_time_seconds{job="opfd"}', values: 100x30}
      - {series: opfd_ready, values: 0 0 1x28}
      - {series: opfd_suspended, values: 0x30}
      - {series: opfd_feed_lost, values: 0x30}
      - {series: opfd_storage_failed, values: 0x30}
      - {series: opfd_telemetry_unknown, values: 0x30}
      - {series: opfd_telemetry_old, values: 0x30}
      - {series: opfd_islanded, values: 0x30}
      - {series: opfd_security_stale, values: 0x20 1 0x9}
      - {series: opfd_setpoints_withheld, values: 0x30}
      - {series: opfd_telemetry_skipped_rows_total, values: 0x20 2x10}
      - {series: opfd_held_points, values: 0x20 3x10}
      - {series: opfd_alarms_unacknowledged, values: 0x20 1x10}
      - {series: 'opfd_alarms_active{priority="high"}', values: 0x30}
      - {series: 'opfd_alarms_active{priority="low"}', values: 2x30}
      - {series: 'opfd_solves_total{status="failed"}', values: 4x30}
      - {series: 'opfd_solves_total{status="optimal"}', values: 0+60x30}
      - {series: 'opfd_telemetry_messages_total{outcome="accepted"}', values: 0+600x30}
      - {series: 'opfd_telemetry_messages_total{outcome="rejected"}', values: 0+1x30}
      - {series: 'opfd_tick_seconds_bucket{le="0.1"}', values: 0+60x30}
      - {series: 'opfd_tick_seconds_bucket{le="+Inf"}', values: 0+60x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 30m, exp_samples: []}

  - name: every fault at once
    interval: 1m
    input_series:
      - {series: 'up{job="opfd"}', values: 0x30}
      - {series: 'process_start_time_seconds{job="opfd"}', values: 100x20 200x10}
      - {series: opfd_ready, values: 0x30}
      - {series: opfd_suspended, values: 1x30}
      - {series: opfd_feed_lost, values: 1x30}
      - {series: opfd_storage_failed, values: 1x30}
      - {series: opfd_telemetry_unknown, values: 1x30}
      - {series: opfd_telemetry_old, values: 1x30}
      - {series: opfd_islanded, values: 1x30}
      - {series: opfd_security_stale, values: 1x30}
      - {series: opfd_setpoints_withheld, values: 1x30}
      - {series: opfd_etcd_unreachable, values: 1x30}
      - {series: opfd_no_standby, values: 1x30}
      - {series: opfd_active, values: 1x30}
      - {series: opfd_epoch, values: 0x25 2x5}
      - {series: opfd_telemetry_skipped_rows_total, values: 0+5x30}
      - {series: opfd_held_points, values: 3x30}
      - {series: opfd_alarms_unacknowledged, values: 1x30}
      - {series: 'opfd_alarms_active{priority="high"}', values: 1x30}
      - {series: 'opfd_solves_total{status="failed"}', values: 0+1x30}
      - {series: 'opfd_telemetry_messages_total{outcome="accepted"}', values: 0+60x30}
      - {series: 'opfd_telemetry_messages_total{outcome="rejected"}', values: 0+3x30}
      - {series: 'opfd_tick_seconds_bucket{le="1"}', values: 0+50x30}
      - {series: 'opfd_tick_seconds_bucket{le="5"}', values: 0+60x30}
      - {series: 'opfd_tick_seconds_bucket{le="+Inf"}', values: 0+60x30}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 30m, exp_samples: [{labels: "{}", value: 21}]}

  - name: never scraped
    interval: 1m
    input_series: []
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="OpfdDown", alertstate="firing"})', eval_time: 5m, exp_samples: [{labels: "{}", value: 1}]}
