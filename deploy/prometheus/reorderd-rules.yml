groups:
  - name: reorderd
    rules:
      - record: job:reorderd_saving:ratio_rate10m
        expr: >-
          1 - sum by (job) (rate(reorderd_table_access_cost_total[10m]))
          / (sum by (job) (rate(reorderd_table_original_access_cost_total[10m])) > 0)

      - alert: ReorderdHalted
        expr: reorderd_commits_held{reason="halted"} == 1
        labels: {severity: critical}
        annotations:
          summary: "A commit on {{ $labels.instance }} failed its check. Read the journal before reloading."

      - alert: ReorderdDown
        expr: up{job="reorderd"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "reorderd on {{ $labels.instance }} is down. The firewall works on in its last order."

      - alert: ReorderdNotPolling
        expr: time() - reorderd_last_successful_poll_timestamp_seconds > 3 * reorderd_poll_interval_seconds + 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "reorderd on {{ $labels.instance }} cannot read the firewall. See `reorderd status`."

      - alert: ReorderdCommitsFailing
        expr: >-
          sum without (result) (increase(reorderd_commits_total{result!="success"}[30m])) > 3
          unless ignoring (result) increase(reorderd_commits_total{result="success"}[30m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No commit on {{ $labels.instance }} has landed lately. See the journal."

      - alert: ReorderdHeldBack
        expr: reorderd_commits_held{reason=~"state_dir|backoff"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} are held back: {{ $labels.reason }}. See `reorderd status`."

      - alert: ReorderdLeftPaused
        expr: max without (family, table, reason) (reorderd_commits_held{reason="paused"}) == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "reorderd on {{ $labels.instance }} has been paused for a day. `reorderd resume` ends that."

      - alert: ReorderdBadConfig
        expr: reorderd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "reorderd on {{ $labels.instance }} refused its new config. Run `reorderd check-config`."

      # An index that a script is loading is incomplete for a moment, so that reason must last a minute.
      - alert: ReorderdVerdictsMayBeWrong
        expr: >-
          reorderd_chain_faults{reason!="incomplete"} > 0
          or (reorderd_chain_faults > 0 and reorderd_chain_faults offset 1m > 0)
        labels: {severity: critical}
        annotations:
          summary: >-
            Packets may get wrong verdicts in {{ $labels.family }} {{ $labels.table }} {{ $labels.chain }} on
            {{ $labels.instance }}: {{ $labels.reason }}. `reorderd status` says which, and gives the command that mends it.

      # A program that rebuilds its chains may hide a rule for a moment. A duplicate or covered rule is only info.
      - alert: ReorderdNewRuleNeverMatches
        expr: reorderd_dead_rules > 0
        for: 2m
        labels: {severity: '{{ if eq $labels.level "error" }}warning{{ else }}info{{ end }}'}
        annotations:
          summary: >-
            A rule that was added to {{ $labels.family }} {{ $labels.table }} on {{ $labels.instance }} can never match.
            `reorderd lint` says why.

      - alert: ReorderdChainLeftAlone
        expr: reorderd_skipped_chains{reason=~"incomplete|altered|failed"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A chain on {{ $labels.instance }} needs a look: {{ $labels.reason }}. See `reorderd status`."

      - alert: ReorderdCannotKeepUp
        expr: reorderd_index_lag_seconds > 45
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The index of {{ $labels.chain }} on {{ $labels.instance }} is out of date, so packets are slower."
