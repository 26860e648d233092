# reorderd's config. Every value shown is the default.
# Check it with `reorderd check-config`, and load it with `systemctl reload reorderd`.
# backend, listen, state_dir, lock_timeout and command_timeout change only at a restart.

# With false, the daemon only logs the moves that it would make.
apply: false

## What to manage

# auto, legacy or nft. auto takes the one that holds rules.
#backend: auto
#families: [ipv4, ipv6]
# Any of filter, raw, mangle, nat and security.
#tables: [filter]
# Chain names, or shell patterns in quotes.
#include: ["*"]
#exclude: []
# Chains to manage although they look like Docker's, Puppet's or another manager's.
#manage: []

# Long chains to index, so that a packet skips the rules that it cannot match. `iptables -D` no longer finds
# a rule that an index hides. A chain that is taken off this list loses its index.
#index: []

# Chains whose writers call the drop-in iptables, which finds hidden rules.
#drop_in: []

## Safety

# With true, overlapping rules keep their order even if they have the same verdict,
# so that each counter keeps counting the same packets.
#preserve_accounting: false
# On legacy, any commit refills every quota, connlimit and limit in the table, so such a table
# gets few commits or none. With true, reorderd commits all the same, which loosens those rules.
#allow_state_reset: false

## When and how to reorder

# mrf, rand or sidney. `seed` makes rand repeatable.
#algorithm: mrf
#seed:
# Seconds between polls. If not set, the daemon slows to 45 while nothing changes.
# If set, even to 10, it keeps to that.
#interval: 10
# The least seconds between commits; three intervals if not set.
#min_commit_interval:
# How quickly old traffic is forgotten: a packet counts half as much after this many intervals.
#half_life_polls: 2
# A chain is reordered only to save at least this share of its cost...
#min_saving: 0.05
# ...and only if the CPU time saved makes up for the commit within this many seconds.
#payback_seconds: 3600
# Seconds that sidney may take in one poll.
#plan_budget: 5
# Seconds to wait for the xtables lock, and for iptables-save.
#lock_timeout: 2
#command_timeout: 10

## Reporting

# /metrics and /healthz, without authentication. `off` serves nothing.
#listen: 127.0.0.1:9877
# How many of each table's busiest rules get a metric of their own, labelled by comment.
#top_rules: 0

## State

# Holds your original order. Under systemd, another directory also needs ReadWritePaths= in the unit.
#state_dir: /var/lib/reorderd
