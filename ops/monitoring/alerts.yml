# Prometheus's alerts for Scree. They expect the nodes of one cluster in a job whose name begins with
# "scree". Each alert's remedy is under its name in docs/operations.md.
groups:
  - name: scree
    interval: 15s
    rules:
      - alert: ScreeNodeUnreachable
        expr: up{job=~"scree.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: ScreeDown
        expr: max by (job) (up{job=~"scree.*"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node answers.

      - alert: ScreeNodeRestarting
        expr: changes(process_start_time_seconds{job=~"scree.*"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      - alert: ScreeUnavailable
        expr: scree_health{state="unavailable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve some or all data."

      - alert: ScreeDataLost
        expr: >-
          max by (job) (scree_chunks{state="lost"}) > 0
          or max by (job) (scree_last_scrub_faults{kind="lost"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks or records are damaged beyond repair."

      - alert: ScreeDataAtRisk
        expr: max by (job) (scree_groups_at_risk + scree_chunks_at_risk) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} groups or chunks have no redundancy left."

      - alert: ScreeDriveDown
        # A drive is not in service while a starting node opens it.
        expr: >-
          scree_drive_up == 0 unless on (job, instance)
          (scree_health{state="unavailable"} == 1 and on (job, instance) time() - process_start_time_seconds < 300)
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} of {{ $labels.instance }} is down."

      - alert: ScreeDegraded
        expr: max by (job) (scree_health{state="degraded"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The cluster has been degraded for half an hour.

      - alert: ScreeDriveErrors
        expr: >-
          increase(scree_drive_bad_reads_total[1h]) > 0
          or sum without (operation) (increase(scree_drive_io_errors_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} of {{ $labels.instance }} has given errors or wrong bytes."

      - alert: ScreeDriveSlow
        expr: >-
          histogram_quantile(0.9, sum without (operation) (rate(scree_drive_io_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} of {{ $labels.instance }} often takes over a second."

      - alert: ScreeDriveFilling
        expr: scree_drive_used_bytes / (scree_drive_capacity_bytes > 0) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."

      - alert: ScreeIndexFilling
        expr: max without (drive) (scree_drive_index_bytes) / scree_index_limit_per_drive_bytes > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An index of {{ $labels.instance }} has {{ $value | humanizePercentage }} of its memory."

      - alert: ScreeRequestsFailing
        expr: >-
          sum by (job, instance) (rate(scree_s3_requests_total{status=~"5..", status!="501"}[5m]))
          / sum by (job, instance) (rate(scree_s3_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests."

      - alert: ScreeEtcdUnreachable
        expr: scree_etcd_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd, so nothing can fail over."

      - alert: ScreeScrubOverdue
        expr: time() - max by (job) (scree_last_scrub_timestamp_seconds) > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: No scrub has finished in 45 days.

      - alert: ScreeReloadFailed
        expr: scree_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its configuration, and would not start with it."
