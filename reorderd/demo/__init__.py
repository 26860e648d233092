"""The demo, and the generated firewall and loopback traffic that the benchmarks share with it."""
