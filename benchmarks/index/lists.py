"""Generated block lists as files, and indexing them."""

from pathlib import Path

from reorderd.config import Config
from reorderd.demo import blocklist
from reorderd.demo.firewall import as_dump
from reorderd.demo.traffic import zipf_weights
from reorderd.planning.plan import Plan, make_plan
from reorderd.rules.dumps.reader import parse

_AHEAD = (
    "-i lo -j ACCEPT",
    "-m conntrack --ctstate INVALID -j DROP",
    "-s 192.0.2.0/24 -p tcp -m tcp --dport 22 -j ACCEPT",
)
_BEHIND = (
    "-m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
    "-p icmp -m limit --limit 5/sec -j ACCEPT",
    *(f"-p tcp -m tcp --dport {port} -j ACCEPT" for port in (22, 25, 80, 443, 993)),
    "-p udp -m udp --dport 53 -j ACCEPT",
    "-m limit --limit 1/sec -j LOG",
    "-j REJECT --reject-with icmp-port-unreachable",
)


def write(directory: Path, count: int, *, in_firewall: bool = False) -> Path:
    """With Zipf counters. In a firewall, most packets pass the list and belong to known connections."""
    specs = blocklist.specs(blocklist.prefixes(count))
    packets = [round(weight * 1e8) for weight in zipf_weights(count, 1)]
    if in_firewall:
        specs = [*_AHEAD, *specs, *_BEHIND]
        packets = [10**7] * len(_AHEAD) + packets + [10**10] + [10**7] * (len(_BEHIND) - 1)
    path = directory / f"{count}-prefixes{'-in-a-firewall' * in_firewall}.rules"
    path.write_text(as_dump(specs, packets))
    return path


def planned(text: str, chain: str, *, index: bool = True) -> tuple[Plan, str]:
    """The plan for one chain, and the rules that it gives."""
    file = parse(text)
    plan = make_plan(file.tables, Config(include=(chain,), index=(chain,) if index else ()))
    return plan, file.render(plan.orders, plan.rewrites)
