"""The legacy back end, through python-iptables."""
