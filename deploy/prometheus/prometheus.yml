# Each host runs its own daemon, and Prometheus adds them up.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - reorderd-rules.yml

scrape_configs:
  - job_name: reorderd
    static_configs:
      # For other hosts, list them here and set `listen` in their config.
      - targets: ["127.0.0.1:9877"]
