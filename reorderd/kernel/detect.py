"""Finding the back end that holds the rules, without creating a table in the other."""

import contextlib
import re
import sys
from pathlib import Path
from typing import NamedTuple

from reorderd.config import Config
from reorderd.errors import KernelError, PrivilegeError
from reorderd.kernel.backend import Backend
from reorderd.kernel.commands import default_backend, save_command

CAP_NET_ADMIN = 12


class Choice(NamedTuple):
    backend: Backend
    note: str | None
    """What the user should know about the other back end."""
    guessed: bool
    """Neither back end has rules yet."""


def choose_backend(config: Config) -> Choice:
    _require_privileges()
    # These need Linux, and take longer to import than a small file takes to plan.
    from reorderd.kernel.legacy.backend import LegacyBackend
    from reorderd.kernel.nft.backend import NftBackend

    backends: dict[str, Backend] = {
        "nft": NftBackend(config.command_timeout),
        "legacy": LegacyBackend(config.lock_timeout, config.command_timeout),
    }
    in_use = []
    for name, backend in backends.items():
        # A kernel may lack either back end.
        with contextlib.suppress(KernelError):
            if backend.has_rules():
                in_use.append(name)
    if config.backend != "auto":
        chosen = config.backend
    else:
        chosen = in_use[0] if len(in_use) == 1 else default_backend(config.command_timeout)
    for family in config.families:
        save_command(chosen, family, config.command_timeout)
    note = None
    if other := next((name for name in in_use if name != chosen), None):
        holders = "both back ends hold" if chosen in in_use else f"only the {other} back end holds"
        note = f"{holders} rules; managing {chosen} and leaving {other} alone (--backend {other} switches)"
    return Choice(backends[chosen], note, config.backend == "auto" and not in_use)


def _require_privileges() -> None:
    if not sys.platform.startswith("linux"):
        raise KernelError("a live firewall needs Linux. Elsewhere, name a file from iptables-save -c")
    effective = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    if effective and not int(effective[1], 16) >> CAP_NET_ADMIN & 1:
        raise PrivilegeError
