"""Noticing between polls which chains have changed, from the kernel's notifications."""

import contextlib
import socket
import struct
import weakref
from collections.abc import Callable

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL

from reorderd.kernel.changes import Changes
from reorderd.kernel.netlink import Netlink, message_attributes, message_family, string
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.dumps import generation
from reorderd.kernel.nft.writers import CHAIN_ATTRIBUTE, NFTABLES_GROUP
from reorderd.rules.model import Family

_FAMILY = {number: family for family, number in nft.PROTOCOL_FAMILY.items()}
_FLAGS_AND_SENDER = struct.Struct("6xH4xI")
_SOL_NETLINK, _DROP_MEMBERSHIP = 270, 2
_BUFFER_BYTES = 1 << 19
"""For a few hundred commands. A reload overflows it, which is quicker than reading of every rule."""


class Watch:
    """It listens only from the first question on, since a listener makes every writer's commit dearer."""

    def __init__(self) -> None:
        self._events: Netlink | None = None
        self._changes = Changes()

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        try:
            self._events = self._events or self._listen()
        except OSError:
            return None
        self._catch_up()
        return self._changes.take(family, table)

    def _listen(self) -> Netlink:
        events = Netlink()
        weakref.finalize(self, events.socket.close)
        events.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        events.subscribe(NFTABLES_GROUP)
        return events

    def skip_commits_of(self, link: Netlink) -> None:
        """Call it before the link is closed, since the next socket of this process gets its number."""
        self._catch_up(link.socket.getsockname()[0])

    def unheard(self, link: Netlink, commit: Callable[[], bool]) -> bool:
        """Stop listening for a large commit of our own, which says whether it has raised the generation."""
        if self._events is None:
            return commit()
        expected = generation(link)
        self._events.socket.setsockopt(_SOL_NETLINK, _DROP_MEMBERSHIP, NFTABLES_GROUP)
        try:
            landed = commit()
            expected += landed
        finally:
            self._events.subscribe(NFTABLES_GROUP)
            if generation(link) != expected:
                self._changes.lose_track()
        return landed

    def _catch_up(self, own_port: int | None = None) -> None:
        if self._events is None:
            return
        try:
            for kind, message in self._events.pending():
                flags, sender = _FLAGS_AND_SENDER.unpack_from(message)
                if sender != own_port:
                    self._note(kind, flags, message)
        except OSError:  # It overflowed, and gets nothing more until it is empty.
            self._changes.lose_track()
            with contextlib.suppress(OSError):
                while self._events.socket.recv(1, socket.MSG_DONTWAIT):
                    pass

    def _note(self, kind: int, flags: int, message: bytes) -> None:
        family = _FAMILY.get(message_family(message))
        if family is None or (kind != nft.DELETE_TABLE and kind not in CHAIN_ATTRIBUTE):
            return
        found = message_attributes(message)
        # Nothing gives a renamed chain's old name.
        renamed = kind == nft.NEW_CHAIN and nft.CHAIN_HOOK not in found and not flags & (NLM_F_CREATE | NLM_F_EXCL)
        chains = None if renamed or kind == nft.DELETE_TABLE else [string(found[CHAIN_ATTRIBUTE[kind]])]
        self._changes.note(family, string(found[nft.TABLE]), chains)
