# For `promtool test rules`: each alert is quiet at first, and then fires.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - name: ScreeNodeUnreachable
    interval: 1m
    input_series:
      - {series: 'up{job="scree",instance="a"}', values: 1x4 0x60}
      - {series: 'up{job="other",instance="b"}', values: 0x60}
    alert_rule_test:
      - {alertname: ScreeNodeUnreachable, eval_time: 5m}
      - alertname: ScreeNodeUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a}
            exp_annotations: {summary: "a does not answer."}

  - name: ScreeUnavailable
    interval: 1m
    input_series:
      - {series: 'scree_health{job="scree",instance="a",state="unavailable"}', values: 0x4 1x60}
      - {series: 'scree_health{job="scree",instance="a",state="ok"}', values: 1x4 0x60}
    alert_rule_test:
      - {alertname: ScreeUnavailable, eval_time: 5m}
      - alertname: ScreeUnavailable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree, instance: a, state: unavailable}
            exp_annotations: {summary: "a cannot serve some or all data."}

  - name: ScreeDataLost
    interval: 1m
    input_series:
      - {series: 'scree_chunks{job="scree",instance="a",state="lost"}', values: 0x4 2x9}
      - {series: 'scree_chunks{job="scree",instance="a",state="degraded"}', values: 9x14}
      - {series: 'scree_last_scrub_faults{job="scree",instance="a",kind="found"}', values: 9x14}
    alert_rule_test:
      - {alertname: ScreeDataLost, eval_time: 4m}
      - alertname: ScreeDataLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree}
            exp_annotations: {summary: "2 chunks or records are damaged beyond repair."}

  - name: ScreeDataAtRisk
    interval: 1m
    input_series:
      - {series: 'scree_groups_at_risk{job="scree",instance="a"}', values: 0x14}
      - {series: 'scree_chunks_at_risk{job="scree",instance="a"}', values: 0x4 7x9}
    alert_rule_test:
      - {alertname: ScreeDataAtRisk, eval_time: 5m}
      - alertname: ScreeDataAtRisk
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree}
            exp_annotations: {summary: "7 groups or chunks have no redundancy left."}

  - name: ScreeDriveDown
    interval: 1m
    input_series:
      - {series: 'scree_drive_up{job="scree",instance="a",drive="d"}', values: 0x9}
      - {series: 'scree_health{job="scree",instance="a",state="unavailable"}', values: 1x9}
      - {series: 'process_start_time_seconds{job="scree",instance="a"}', values: 0x9}
    alert_rule_test:
      - {alertname: ScreeDriveDown, eval_time: 4m}
      - alertname: ScreeDriveDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a, drive: d}
            exp_annotations: {summary: "Drive d of a is down."}

  - name: ScreeDegraded
    interval: 1m
    input_series:
      - {series: 'scree_health{job="scree",instance="a",state="degraded"}', values: 0x4 1x60}
    alert_rule_test:
      - {alertname: ScreeDegraded, eval_time: 30m}
      - alertname: ScreeDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree}
            exp_annotations: {summary: "The cluster has been degraded for half an hour."}

  - name: ScreeDriveErrors
    interval: 1m
    input_series:
      - {series: 'scree_drive_bad_reads_total{job="scree",instance="a",drive="d"}', values: 0x64}
      - {series: 'scree_drive_io_errors_total{job="scree",instance="a",drive="d",operation="read"}', values: 0x4 1x60}
    alert_rule_test:
      - {alertname: ScreeDriveErrors, eval_time: 4m}
      - alertname: ScreeDriveErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a, drive: d}
            exp_annotations: {summary: "Drive d of a has given errors or wrong bytes."}

  - name: ScreeDriveSlow
    interval: 1m
    input_series:
      - {series: 'scree_drive_io_duration_seconds_bucket{job="scree",instance="a",drive="d",operation="flush",le="1"}', values: 0+10x20 200x40}
      - {series: 'scree_drive_io_duration_seconds_bucket{job="scree",instance="a",drive="d",operation="flush",le="10"}', values: 0+10x60}
      - {series: 'scree_drive_io_duration_seconds_bucket{job="scree",instance="a",drive="d",operation="flush",le="+Inf"}', values: 0+10x60}
    alert_rule_test:
      - {alertname: ScreeDriveSlow, eval_time: 20m}
      - alertname: ScreeDriveSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a, drive: d}
            exp_annotations: {summary: "Drive d of a often takes over a second."}

  - name: ScreeDriveFilling
    interval: 1m
    input_series:
      - {series: 'scree_drive_used_bytes{job="scree",instance="a",drive="d"}', values: 80x20 90x20}
      - {series: 'scree_drive_capacity_bytes{job="scree",instance="a",drive="d"}', values: 100x41}
    alert_rule_test:
      - {alertname: ScreeDriveFilling, eval_time: 20m}
      - alertname: ScreeDriveFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a, drive: d}
            exp_annotations: {summary: "Drive d of a is 90% full."}

  - name: ScreeIndexFilling
    interval: 1m
    input_series:
      - {series: 'scree_drive_index_bytes{job="scree",instance="a",drive="d"}', values: 80x20 90x20}
      - {series: 'scree_drive_index_bytes{job="scree",instance="a",drive="e"}', values: 40x41}
      - {series: 'scree_index_limit_per_drive_bytes{job="scree",instance="a"}', values: 100x41}
    alert_rule_test:
      - {alertname: ScreeIndexFilling, eval_time: 20m}
      - alertname: ScreeIndexFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a}
            exp_annotations: {summary: "An index of a has 90% of its memory."}

  - name: ScreeRequestsFailing
    interval: 1m
    input_series:
      - {series: 'scree_s3_requests_total{job="scree",instance="a",status="404"}', values: 0+60x40}
      - {series: 'scree_s3_requests_total{job="scree",instance="a",status="501"}', values: 0+60x40}
      - {series: 'scree_s3_requests_total{job="scree",instance="a",status="503"}', values: 0x19 0+120x20}
    alert_rule_test:
      - {alertname: ScreeRequestsFailing, eval_time: 19m}
      - alertname: ScreeRequestsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree, instance: a}
            exp_annotations: {summary: "a fails 50% of its requests."}

  - name: ScreeEtcdUnreachable
    interval: 1m
    input_series:
      - {series: 'scree_etcd_up{job="scree",instance="a"}', values: 1x4 0x60}
    alert_rule_test:
      - {alertname: ScreeEtcdUnreachable, eval_time: 5m}
      - alertname: ScreeEtcdUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree, instance: a}
            exp_annotations: {summary: "a cannot use etcd, so nothing can fail over."}

  - name: ScreeScrubOverdue
    interval: 1m
    input_series:
      - {series: 'scree_last_scrub_timestamp_seconds{job="scree",instance="a"}', values: -3887700x9}
    alert_rule_test:
      - {alertname: ScreeScrubOverdue, eval_time: 4m}
      - alertname: ScreeScrubOverdue
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree}
            exp_annotations: {summary: "No scrub has finished in 45 days."}

  - name: ScreeReloadFailed
    interval: 1m
    input_series:
      - {series: 'scree_config_last_reload_successful{job="scree",instance="a"}', values: 1x4 0x60}
    alert_rule_test:
      - {alertname: ScreeReloadFailed, eval_time: 8m}
      - alertname: ScreeReloadFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a}
            exp_annotations: {summary: "a has refused its configuration, and would not start with it."}

  - name: ScreeDown
    interval: 1m
    input_series:
      - {series: 'up{job="scree",instance="a"}', values: 0x9}
      - {series: 'up{job="scree",instance="b"}', values: 1x4 0x4}
    alert_rule_test:
      - {alertname: ScreeDown, eval_time: 5m}
      - alertname: ScreeDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: scree}
            exp_annotations: {summary: "No node answers."}

  - name: ScreeNodeRestarting
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="scree",instance="a"}', values: 0x3 200x3 400+60x4}
    alert_rule_test:
      - {alertname: ScreeNodeRestarting, eval_time: 7m}
      - alertname: ScreeNodeRestarting
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: scree, instance: a}
            exp_annotations: {summary: "a keeps restarting."}
