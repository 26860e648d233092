from dataclasses import fields, replace
from typing import Any

import click

from reorderd.cli.firewalls import as_family, config_for_all_tables, load_all_tables, print_answer
from reorderd.cli.options import json_flag, settings
from reorderd.cli.views.trace_text import trace_text
from reorderd.errors import InputError
from reorderd.packets.questions import trace as tracing
from reorderd.rules.model import FAMILIES


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False))
@click.option("--src", required=True, metavar="ADDRESS", help="The source address.")
@click.option("--dst", required=True, metavar="ADDRESS", help="The destination address, before any DNAT.")
@click.option("--proto", required=True, metavar="PROTOCOL", help="Such as tcp, udp, icmp or 47.")
@click.option("--sport", metavar="PORT", help="The source port.")
@click.option("--dport", metavar="PORT", help="The destination port, before any DNAT.")
@click.option("--in", "incoming", metavar="INTERFACE", help="Where it comes in.")
@click.option("--out", "outgoing", metavar="INTERFACE", help="Where it goes out.")
@click.option("--state", default="NEW", metavar="STATE", help="Its conntrack state; NEW by default.")
@click.option("--chain", metavar="CHAIN", help="INPUT, FORWARD or OUTPUT: the built-in chain to go by.")
@click.option("--tcp-flags", metavar="FLAGS", help="By default SYN if it is NEW, and ACK if ESTABLISHED.")
@click.option("--icmp-type", metavar="TYPE", help="By default echo-request, if it is NEW.")
@click.option("--mark", default="0", metavar="NUMBER", help="The mark with which it starts; 0 by default.")
@json_flag
@settings("backend", "state_dir")
def trace(file: str | None, as_json: bool, **flags: Any) -> None:
    """Show one packet's way to its verdict. Nothing is sent.

    FILE is from `iptables-save` or `ip6tables-save`; - is standard input. Without it, the live firewall is read, and
    the kernel is asked for routes and ipsets. If the answer depends on something that is not given, each outcome is
    shown with its condition.
    """
    probe = tracing.Probe(**{field.name: flags.pop(field.name) for field in fields(tracing.Probe)})
    source = load_all_tables(
        file, replace(config_for_all_tables(flags), families=FAMILIES if file else (probe.family,))
    )
    tables = as_family(source.tables, probe.family)
    if file and not any(table.family == probe.family for table in tables):
        raise InputError(f"{source.name} holds no {probe.family} rules, and --src is an {probe.family} address")
    answer = tracing.trace(tables, probe, live=not file)
    answer.notes[:0] = source.notes
    print_answer(answer, lambda: trace_text(answer), as_json=as_json)
