"""Move busy iptables rules forward without changing what the firewall does."""

__version__ = "0.1.0"
