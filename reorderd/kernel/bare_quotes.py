"""Quoting the names that iptables prints bare, although they hold a quotation mark.

iptables quotes comments and log prefixes, but prints the name of a chain, an interface or a `recent` list as it is. In
`-A a"b -j DROP`, a reader would take the mark for the start of a quoted text, and lose the rest of the table.
"""

import re

from reorderd.rules.meaning.words import QUOTED

# Declarations, header comments and quoted arguments are right as they are. Any other word with a mark is a bare name.
_MARKED = re.compile(rf'(?ms)^[:#][^\n]*|--(?!name )[\w-]+ +{QUOTED.pattern}(?!\S)|(?<!\S)(?P<name>[^\s"]*"\S*)')


def with_names_quoted(printout: str) -> str:
    """Return the output of iptables with such names quoted, as a comment would be."""
    return _MARKED.sub(_quoted, printout) if '"' in printout else printout


def _quoted(found: re.Match[str]) -> str:
    name = found["name"]
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' if name else found[0]
