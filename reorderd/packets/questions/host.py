"""What the running kernel knows beyond the rules: its routes and its ipsets. Nothing here sends a packet."""

import contextlib
import re
import socket
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from reorderd.errors import KernelError
from reorderd.kernel.commands import run
from reorderd.locations import find_command
from reorderd.packets.model import variables as the
from reorderd.packets.questions.wording import PROTOCOLS_WITH_PORTS
from reorderd.rules.meaning.fields import Field
from reorderd.rules.model import Family

_ROUTE_TYPES = {1: the.UNICAST, 2: the.LOCAL, 3: the.BROADCAST, 4: the.ANYCAST, 5: the.MULTICAST}
_SECONDS = 10
_FORWARDING = {"ipv4": "/proc/sys/net/ipv4/conf/{}/forwarding", "ipv6": "/proc/sys/net/ipv6/conf/all/forwarding"}

Known = Callable[[Field], int | None]
"""A field of the packet, if it has just one value."""


class Route(NamedTuple):
    type: int
    """An index into ADDRESS_TYPES."""
    interface: str

    @property
    def is_for_this_host(self) -> bool:
        return self.type in (the.LOCAL, the.BROADCAST, the.ANYCAST)


class Host:
    def __init__(self, family: Family) -> None:
        self._family = family
        self.route = cache(self._route)
        self._ipset = cache(_ipset)

    def _route(self, destination: int, source: int | None = None, incoming: str = "", mark: int = 0) -> Route | None:
        """Ask the kernel for a route, which may go by the source, the interface and the mark. None if it has none."""
        from pyroute2 import IPRoute, NetlinkError  # It takes longer to import than most files take to trace.

        show = the.DESTINATION[self._family].show
        plain: dict[str, object] = {
            "dst": show(destination),
            "family": socket.AF_INET if self._family == "ipv4" else socket.AF_INET6,
        }
        plain |= {"mark": mark} if mark else {}
        exact = plain | ({"src": show(source)} if source is not None else {})
        with contextlib.suppress(OSError, UnicodeError):
            exact |= {"iif": socket.if_nametoindex(incoming)} if incoming else {}
        with IPRoute() as kernel:
            for request in (exact, plain):
                with contextlib.suppress(NetlinkError, OSError):
                    (answer,) = kernel.route("get", **request)
                    if answer["type"] in _ROUTE_TYPES:
                        return Route(_ROUTE_TYPES[answer["type"]], socket.if_indextoname(answer.get_attr("RTA_OIF")))
        return None

    def forwards(self, incoming: str) -> bool:
        with contextlib.suppress(OSError, ValueError):
            return Path(_FORWARDING[self._family].format(incoming or "all")).read_text().strip() != "0"
        return True

    def is_in_set(self, name: str, sides: Sequence[str], known: Known) -> bool | None:
        """As `-m set --match-set NAME SIDES` would say. None if that depends on something unknown."""
        header = self._ipset("list", "-terse", name) if not name.startswith("-") else None
        kind = re.search(r"(?m)^Type: (\w+):(\S+)", header or "")
        if not header or not kind:
            return None
        if kind[1] == "list":
            members = (self._ipset("list", name) or "").partition("Members:\n")[2].splitlines()
            answers = [self.is_in_set(member.split()[0], sides, known) for member in members if member]
            return True if True in answers else None if None in answers else False
        parts = kind[2].split(",")
        is_for_ipv6 = "family inet6" in header
        if len(sides) < len(parts) or (parts[0] in ("ip", "net") and is_for_ipv6 != (self._family == "ipv6")):
            return False
        entry = [
            self._entry(part, side, known, is_bitmap=kind[1] == "bitmap")
            for part, side in zip(parts, sides, strict=False)
        ]
        if None in entry:
            return None
        answer = self._ipset("test", name, ",".join(filter(None, entry)))
        return None if answer is None else answer != "no"

    def _entry(self, part: str, side: str, known: Known, *, is_bitmap: bool) -> str | None:
        is_source = side == "src"
        field = {
            "ip": (the.SOURCE if is_source else the.DESTINATION)[self._family],
            "port": the.SOURCE_PORT if is_source else the.DESTINATION_PORT,
            "iface": the.IN if is_source else the.OUT,
            "mark": the.MARK,
        }.get("ip" if part == "net" else part)
        value = known(field) if field else None
        if field is None or value is None or (part == "iface" and not value):
            return None
        if part != "port":
            return field.show(value)
        protocol = known(the.PROTOCOL)
        if protocol not in ((6, 17) if is_bitmap else set(PROTOCOLS_WITH_PORTS) - {33}):
            return None
        return str(value) if is_bitmap else f"{the.PROTOCOL.show(protocol or 0)}:{value}"


def _ipset(*arguments: str) -> str | None:
    """What it prints, "no" for an entry that is not in the set, and None if it cannot tell."""
    command = find_command("ipset")
    try:
        return run([command, *arguments], _SECONDS) if command else None
    except KernelError as error:
        return "no" if re.search(r"is NOT in set|out of the range of the set", str(error)) else None
