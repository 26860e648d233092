"""Commands for a message to suggest. They can be pasted into a shell, whatever a comment or a chain's name holds."""

import shlex

from reorderd.rules.meaning.words import split_words, unquote
from reorderd.rules.model import Table


def shell_command(table: Table, action: str, chain: str, spec: str = "") -> str:
    """Return a command such as `iptables-nft -t raw -D CHAIN SPEC`.

    It names the back end of a live table, since plain `iptables` may drive the other one.
    """
    tool = ("iptables" if table.family == "ipv4" else "ip6tables") + (f"-{table.backend}" if table.backend else "")
    in_table = [] if table.name == "filter" else ["-t", table.name]
    return shlex.join([tool, *in_table, action, chain, *map(unquote, split_words(spec))])
