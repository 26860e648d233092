"""Making the directory of drop-ins."""

import re
import shlex
import sys
from pathlib import Path

from reorderd.dropin import TOOLS
from reorderd.errors import InputError
from reorderd.files import write_atomically
from reorderd.locations import is_drop_in

DEFAULT_DIRECTORY = Path(sys.prefix, "lib/reorderd/bin")


def _script(tool: str, python: str, home: Path, real: str) -> bytes:
    stem = tool.partition("-")[0]
    family = "ipv4" if stem == "iptables" else "ipv6"
    values = {"TOOL": tool, "STEM": stem, "FAMILY": family, "PYTHON": python, "HOME": str(home), "REAL": real}
    template = Path(__file__).with_name("drop-in.sh").read_text()
    return re.sub("@([A-Z]+)@", lambda name: shlex.quote(values[name[1]]), template).encode("utf-8", "surrogateescape")


def make_drop_ins(
    directory: Path, python: str = sys.executable, home: Path = Path(__file__).parents[2], backend: str | None = None
) -> None:
    """Write the scripts, which run `python` with this package from `home`. Those that are up to date are not touched.

    With a `backend`, they have that back end's real command built in, and can stand in for the system's iptables.
    Their names then say so, as in `iptables-reorderd-nft-save`.
    """
    real = f"/usr/sbin/xtables-{backend}-multi" if backend else ""
    infix = f"tables-reorderd-{backend}" if backend else "tables"
    paths = {directory / tool.replace("tables", infix): tool for tool in TOOLS}
    try:
        for path in paths:
            if path.is_symlink() or (path.exists() and not is_drop_in(str(path))):
                raise InputError(f"{path} is not a drop-in, and is never replaced. Name another directory")
        directory.mkdir(0o755, parents=True, exist_ok=True)
        for path, tool in paths.items():
            text = _script(tool, python, home, real)
            if not path.exists() or path.read_bytes() != text:
                write_atomically(path, text)
                path.chmod(0o755)
    except OSError as error:
        raise InputError(
            f"cannot make the drop-ins in {directory}: {error.strerror}. Use sudo, or name another directory"
        ) from error
