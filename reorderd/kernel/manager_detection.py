"""Detecting the firewall managers that do not show in a table's own rules. Cheap enough for every poll."""

import contextlib
import os
import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from reorderd.errors import KernelError
from reorderd.kernel.commands import run
from reorderd.kernel.nft.protocol import NFPROTO_INET
from reorderd.rules.model import Table
from reorderd.rules.programs.evidence import FIREWALLD_TABLE, OLD_UFW, SHOREWALL_WITH_DOCKER

# Beside PATH, which differs between a shell and a service.
UFW_PLACES = ("/usr/sbin", "/usr/bin", "/usr/local/sbin", "/snap/ufw/current/usr/sbin")
SHOREWALL_CONFIG = Path("/etc/shorewall/shorewall.conf")
_FIRST_UFW_THAT_REFILLS = [0, 36, 1]
_UFW_SECONDS = 10


def with_detected_managers(table: Table, *, live: bool = True) -> Table:
    """Note on the table which managers this host has. That counts for a file too, which is likely to be loaded here."""
    signs = {
        FIREWALLD_TABLE: live and table.has_rules and _has_firewalld_table(),
        OLD_UFW: ("ufw-user-input" in table.chains or "ufw6-user-input" in table.chains) and _has_old_ufw(),
        SHOREWALL_WITH_DOCKER: "DOCKER-USER" in table.chains and _shorewall_keeps_docker(),
    }
    return replace(table, signs=frozenset(filter(signs.get, signs))) if any(signs.values()) else table


def _has_firewalld_table() -> bool:
    from reorderd.kernel.netlink import Netlink  # It needs Linux, and a file does not.
    from reorderd.kernel.nft.encoding import table_request

    with contextlib.suppress(OSError), Netlink() as link:  # No such table, or a kernel without nf_tables.
        return bool(link.request(table_request(NFPROTO_INET, b"firewalld\0")))
    return False


def _has_old_ufw() -> bool:
    """Return True if a ufw before 0.36.1 is installed, or one whose version cannot be told."""
    versions = []
    for folder in (*os.get_exec_path(), *UFW_PLACES):
        with contextlib.suppress(OSError):
            if os.path.isabs(folder):
                versions.append(_ufw_version(f"{folder}/ufw", os.stat(f"{folder}/ufw").st_ctime_ns))
    return bool(versions) and min(filter(None, versions), default=[]) < _FIRST_UFW_THAT_REFILLS


@lru_cache(16)
def _ufw_version(path: str, _changed: int) -> list[int]:
    """Read the version from ufw's script. Only a wrapper has to be run."""
    found = None
    with contextlib.suppress(OSError, KernelError):
        found = re.search(r'(?m)^version = "(\d+(?:\.\d+)*)', Path(path).read_text("latin-1"))
        found = found or re.match(r"ufw (\d+(?:\.\d+)*)", run([path, "--version"], _UFW_SECONDS))
    return list(map(int, found[1].split("."))) if found else []


def _shorewall_keeps_docker() -> bool:
    """Return True if Shorewall is set to copy Docker's chains, which even a stopped one does when it starts."""
    try:
        return bool(re.search(r"""(?mi)^\s*DOCKER=["']?(?:yes|on)""", SHOREWALL_CONFIG.read_text("latin-1")))
    except OSError:
        return False
