"""Finding saved rules that still hold an index. The next boot would load it, even after `restore` or a removal.

The package's removal runs this as a program.
"""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from reorderd.rules.guard_names import is_guard_name
from reorderd.text import printable

_USUAL_PLACES = (
    "etc/iptables/*",
    "etc/ip*tables*",
    "etc/network/ip*tables*",
    "etc/sysconfig/ip*tables*",
    "var/lib/ip*tables/*",
)
_SAVED_BY_NETFILTER_PERSISTENT = ("etc/iptables/rules.v4", "etc/iptables/rules.v6")


def _holds_an_index(path: Path) -> bool:
    try:
        names = re.findall(rb"(?m)^:(RD-\w+) ", path.read_bytes()) if path.is_file() else []
    except OSError:
        return False
    return any(is_guard_name(name.decode()) for name in names)


def warnings_about_saved_files(root: Path = Path("/"), *, removing: bool = False) -> Iterator[str]:
    """Name each such file in the usual places, with the command that flattens it."""
    for path in sorted({path for place in _USUAL_PLACES for path in root.glob(place)}):
        if not _holds_an_index(path):
            continue
        name = shlex.quote(str(path))
        advice = f"To flatten it, {'install reorderd again and ' * removing}run: sudo reorderd save {name} -o {name}"
        if str(path.relative_to(root)) in _SAVED_BY_NETFILTER_PERSISTENT:
            advice += "\nOr, to replace it with the live rules: sudo netfilter-persistent save"
        warning = f"WARNING: {path} still holds an index, which comes back when that file is loaded, as at a boot."
        yield from map(printable, [warning, *advice.splitlines()])


if __name__ == "__main__":
    for line in warnings_about_saved_files(removing=True):
        print(f"reorderd: {line}")
