"""List access with precedence constraints. Nothing here knows of iptables."""
