"""The switch: whether the Debian alternatives make the drop-ins the system's own iptables and ip6tables."""

from typing import Any

from reorderd.locations import built_in_backend

_TOOLS = ("iptables", "ip6tables")


def switch_report(directory: str = "/usr/sbin") -> dict[str, Any]:
    """For `status --json`: each tool's back end if it is a drop-in, and `on` if both are."""
    backends = {tool: built_in_backend(f"{directory}/{tool}") for tool in _TOOLS}
    return {"on": all(backends.values()), **backends}


def describe_switch(report: dict[str, Any]) -> str:
    plain = [tool for tool in _TOOLS if not report[tool]]
    if not plain:
        backends = " and ".join(dict.fromkeys(report[tool] for tool in _TOOLS))
        return f"on; the system's iptables and ip6tables are the drop-ins for {backends}, and show flat chains"
    if len(plain) == 1:
        return f"half on; the system's {plain[0]} is still the plain one, which misses the rules in an index"
    return "off; the system's iptables and ip6tables are the plain ones, which miss the rules in an index"
