# For `promtool test rules`. The host "well" must never alert.
rule_files:
  - ../../deploy/prometheus/reorderd-rules.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'reorderd_chain_faults{instance="ill", family="ipv4", table="filter", chain="BL", reason="altered"}'
        values: 1x60
      - series: 'reorderd_chain_faults{instance="ill", family="ipv6", table="raw", chain="geo", reason="incomplete"}'
        values: 1x60
      - series: 'reorderd_chain_faults{instance="well", family="ipv4", table="filter", chain="BL", reason="incomplete"}'
        values: _ 1 stale
      - series: 'reorderd_skipped_chains{instance="ill", reason="incomplete"}'
        values: 1x60
      - series: 'reorderd_skipped_chains{instance="ill", reason="owned"}'
        values: 1x60
      - {series: 'reorderd_index_lag_seconds{instance="well", chain="BL"}', values: 3x60}
      - {series: 'reorderd_index_lag_seconds{instance="ill", chain="BL"}', values: 0+60x60}
      - {series: 'reorderd_dead_rules{instance="well", family="ipv4", table="filter", level="error"}', values: 0 1 0x58}
      - {series: 'reorderd_dead_rules{instance="ill", family="ipv4", table="filter", level="error"}', values: 1x60}
      - {series: 'up{job="reorderd", instance="well"}', values: 1x60}
      - {series: 'up{job="reorderd", instance="ill"}', values: 0x60}
      - {series: 'reorderd_poll_interval_seconds{instance="well"}', values: 10x60}
      - {series: 'reorderd_poll_interval_seconds{instance="ill"}', values: 10x60}
      - {series: 'reorderd_last_successful_poll_timestamp_seconds{instance="well"}', values: 0+60x60}
      - {series: 'reorderd_last_successful_poll_timestamp_seconds{instance="ill"}', values: 0x60}
      - {series: 'reorderd_commits_total{instance="well", result="conflict"}', values: 0+1x60}
      - {series: 'reorderd_commits_total{instance="well", result="success"}', values: 0+1x60}
      - {series: 'reorderd_commits_total{instance="ill", result="conflict"}', values: 0+1x60}
      - {series: 'reorderd_commits_total{instance="ill", result="success"}', values: 7x60}
      - {series: 'reorderd_commits_held{instance="well", reason="limit_spacing"}', values: 1x60}
      - {series: 'reorderd_commits_held{instance="well", reason="halted"}', values: 0x60}
      - {series: 'reorderd_commits_held{instance="well", reason="paused"}', values: 1x60 0x1400}
      - {series: 'reorderd_commits_held{instance="ill", reason="halted"}', values: 1x60}
      - {series: 'reorderd_commits_held{instance="ill", reason="backoff"}', values: 1x60}
      - {series: 'reorderd_commits_held{instance="ill", reason="paused"}', values: 1x1460}
      - {series: 'reorderd_config_last_reload_successful{instance="well"}', values: 1x60}
      - {series: 'reorderd_config_last_reload_successful{instance="ill"}', values: 0x60}
      - {series: 'reorderd_table_access_cost_total{job="reorderd", instance="well"}', values: 0+60x60}
      - {series: 'reorderd_table_access_cost_total{job="reorderd", instance="ill"}', values: 0+180x60}
      - {series: 'reorderd_table_original_access_cost_total{job="reorderd", instance="well"}', values: 0+780x60}
      - {series: 'reorderd_table_original_access_cost_total{job="reorderd", instance="ill"}', values: 0+180x60}
    promql_expr_test:
      - expr: round(job:reorderd_saving:ratio_rate10m * 100)
        eval_time: 30m
        exp_samples: [{labels: '{job="reorderd"}', value: 75}]
    alert_rule_test:
      - {alertname: ReorderdDown, eval_time: 2m, exp_alerts: []}
      - alertname: ReorderdNewRuleNeverMatches
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, family: ipv4, table: filter, level: error}
            exp_annotations:
              summary: "A rule that was added to ipv4 filter on ill can never match. `reorderd lint` says why."
      - alertname: ReorderdHalted
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, reason: halted}
            exp_annotations:
              summary: "A commit on ill failed its check. Read the journal before reloading."
      - alertname: ReorderdDown
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, job: reorderd}
            exp_annotations:
              summary: "reorderd on ill is down. The firewall works on in its last order."
      - alertname: ReorderdNotPolling
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: "reorderd on ill cannot read the firewall. See `reorderd status`."
      - alertname: ReorderdCommitsFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: "No commit on ill has landed lately. See the journal."
      - alertname: ReorderdHeldBack
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, reason: backoff}
            exp_annotations:
              summary: "Commits on ill are held back: backoff. See `reorderd status`."
      - alertname: ReorderdLeftPaused
        eval_time: 1450m
        exp_alerts:
          - exp_labels: {instance: ill, severity: info}
            exp_annotations:
              summary: "reorderd on ill has been paused for a day. `reorderd resume` ends that."
      - alertname: ReorderdBadConfig
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: "reorderd on ill refused its new config. Run `reorderd check-config`."
      - alertname: ReorderdVerdictsMayBeWrong
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, family: ipv4, table: filter, chain: BL, reason: altered}
            exp_annotations:
              summary: >-
                Packets may get wrong verdicts in ipv4 filter BL on ill: altered. `reorderd status` says which, and
                gives the command that mends it.
          - exp_labels: {instance: ill, severity: critical, family: ipv6, table: raw, chain: geo, reason: incomplete}
            exp_annotations:
              summary: >-
                Packets may get wrong verdicts in ipv6 raw geo on ill: incomplete. `reorderd status` says which, and
                gives the command that mends it.
      - alertname: ReorderdChainLeftAlone
        eval_time: 50m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, reason: incomplete}
            exp_annotations:
              summary: "A chain on ill needs a look: incomplete. See `reorderd status`."
      - alertname: ReorderdCannotKeepUp
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, chain: BL}
            exp_annotations:
              summary: "The index of BL on ill is out of date, so packets are slower."
