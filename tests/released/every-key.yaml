# Every key of release e8691a5, and none at its default.
apply: true
backend: legacy
families: [ipv6]
tables: [raw, mangle, nat, security]
include: ["IN*", FORWARD]
exclude: ["*-old"]
manage: [DOCKER-USER]
preserve_accounting: true
allow_state_reset: true
algorithm: rand
seed: 7
interval: 2.5
min_commit_interval: 60
half_life_polls: 6
min_saving: 0.2
payback_seconds: 600
plan_budget: 1
lock_timeout: 4
command_timeout: 30
listen: "[::1]:9100"
top_rules: 5
state_dir: /srv/reorderd
