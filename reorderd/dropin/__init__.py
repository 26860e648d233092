"""An iptables that sees the administrator's flat chains. The real one parses and changes; this only decides where.

A check may take only a few times as long as the real command, which is less than Python needs to import `typing` and
`re`. So the modules that `main` and `finding` load at once import next to nothing, and `slow_path` is a last resort.
"""

TOOLS = ("iptables", "ip6tables", "iptables-save", "ip6tables-save", "iptables-restore", "ip6tables-restore")
