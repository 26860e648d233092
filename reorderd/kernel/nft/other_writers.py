"""Watching the other writers of nf_tables, which has no lock."""

import contextlib
import os
import select
import time
from pathlib import Path

from reorderd.kernel.netlink import NETLINK_NETFILTER, Netlink, message_attributes, message_family, string
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.dumps import generation, latest_generation
from reorderd.rules.model import Table

PATIENCE_SECONDS = 2.0
_CHAIN_ATTRIBUTE = {
    nft.NFT_MSG_NEWRULE: nft.NFTA_RULE_CHAIN,
    nft.NFT_MSG_DELRULE: nft.NFTA_RULE_CHAIN,
    nft.NFT_MSG_NEWCHAIN: nft.NFTA_CHAIN_NAME,
    nft.NFT_MSG_DELCHAIN: nft.NFTA_CHAIN_NAME,
}


class ChangeLog:
    """Which of a table's chains have changed since this was opened, from the kernel's notifications.

    The generation id covers the whole namespace. Going by it alone, one busy chain would starve the rest.
    """

    def __init__(self, link: Netlink, table: Table) -> None:
        self._link, self._table = link, table
        self._events = Netlink()
        self._events.subscribe(nft.NFNLGRP_NFTABLES)
        self.generation = generation(link)
        self._changed: set[str] = set()
        self._lost_track = self._chains_changed = False

    def __enter__(self) -> "ChangeLog":
        return self

    def __exit__(self, *_: object) -> None:
        self._events.socket.close()

    def touched(self, chain: str) -> bool:
        """Return True if the chain may have changed, as of the last `catch_up`."""
        return self._lost_track or chain in self._changed

    @property
    def chains_changed(self) -> bool:
        """Whether a chain may have come, gone or been renamed. No notification gives a chain's old name."""
        return self._lost_track or self._chains_changed

    def catch_up(self) -> None:
        """Account for every generation up to the present one."""
        present = latest_generation(self._link)
        # A generation's notifications follow it by a moment. The id wraps around.
        while 0 < (present - self.generation) % 2**32 < 2**31 and not self._lost_track:
            try:
                self._lost_track = not select.select([self._events.socket], [], [], PATIENCE_SECONDS)[0]
                for kind, message in self._events.pending():
                    self._note(kind, message)
            except OSError:  # The socket overflowed.
                self._lost_track = True

    def _note(self, kind: int, message: bytes) -> None:
        found = message_attributes(message)
        if kind == nft.NFT_MSG_NEWGEN:
            self.generation = int.from_bytes(found[nft.NFTA_GEN_ID])
        elif message_family(message) == nft.PROTOCOL_FAMILY[self._table.family] and (
            string(found.get(nft.NFTA_TABLE_NAME, b"")) == self._table.name
        ):
            self._lost_track |= kind == nft.NFT_MSG_DELTABLE
            self._chains_changed |= kind in (nft.NFT_MSG_NEWCHAIN, nft.NFT_MSG_DELCHAIN)
            if kind in _CHAIN_ATTRIBUTE:
                self._note_change(string(found[_CHAIN_ATTRIBUTE[kind]]), kind, message)

    def _note_change(self, chain: str, kind: int, message: bytes) -> None:
        self._changed.add(chain)


class OtherWriters:
    """Lets a running iptables command finish first.

    `iptables -D` looks up a rule's handle and then deletes by it. If the rule is moved in between, it has
    a new handle and the command fails. Such a command shows as a young netfilter socket.
    """

    def __init__(self) -> None:
        self._first_seen: dict[int, float] = {}
        self._own: set[int] = set()

    def wait_for_iptables_idle(self, deadline: float) -> None:
        """Wait until no iptables command is running, or until the monotonic deadline, since anybody can pose as one."""
        self._own = _own_inodes()
        while self.iptables_is_running() and time.monotonic() < deadline:
            time.sleep(0.0005)
        # A command that has just ended still blocks commits while its old rules are freed, which would
        # give the next one time to start. Closing a socket waits for the same.
        with Netlink():
            pass

    def iptables_is_running(self) -> bool:
        now = time.monotonic()
        self._first_seen = {inode: self._first_seen.get(inode, now) for inode in _netfilter_sockets() - self._own}
        return any(now - seen < PATIENCE_SECONDS for seen in self._first_seen.values())


def _netfilter_sockets() -> set[int]:
    try:
        rows = [line.split() for line in Path("/proc/thread-self/net/netlink").read_text().splitlines()[1:]]
    except OSError:
        return set()
    # Neither the kernel's own socket nor a listener, such as `nft monitor`, is a command.
    return {int(row[-1]) for row in rows if int(row[1]) == NETLINK_NETFILTER and row[2] != "0" and not int(row[3], 16)}


def _own_inodes() -> set[int]:
    inodes = set()
    with contextlib.suppress(OSError):
        for descriptor in os.listdir("/proc/self/fd"):
            with contextlib.suppress(OSError):
                inodes.add(os.fstat(int(descriptor)).st_ino)
    return inodes
