"""Reading and writing the text of iptables-save."""
