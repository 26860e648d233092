"""Reading chains from nf_tables so that no rule is missing, repeated or uncommitted.

The kernel sends a dump in datagrams, and finds its place again by counting. Another writer's open transaction is
counted too. If it inserts a rule at the top between two datagrams, the second repeats a rule: the dump is *torn*. A
rule that such a transaction adds and deletes again even shows as if it were in force. If the transaction is rolled
back, no generation and no notification tells of it. So each dump has to prove that it is *whole*.

The proofs hold for a chain that no commit changed meanwhile. The caller sees that from the generation or a ChangeLog.
"""

import errno
import struct
from collections.abc import Iterable

from reorderd.errors import KernelError
from reorderd.kernel.netlink import BODY, Netlink, message_attributes
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.encoding import GENERATION_REQUEST, ChainRequests, batch_opening, chain_list_request
from reorderd.kernel.nft.protocol import ChainAddress

_POSITION_HEADER, _EXPRESSIONS_TYPE = (
    struct.pack("HH", 12, nft.NFTA_RULE_POSITION),
    struct.pack("H", nft.NFTA_RULE_EXPRESSIONS),
)

_LARGEST_RULE = 8192
# The size of a dump's first datagram decides how full the last one is. 0 is the most that the kernel allows.
_OPENINGS = (0, 16_000, 24_000, 12_000, 0, 20_000, 28_000, 14_000, 0, 18_000, 26_000, 22_000)
_AGREEING_ENDS = 6
_ATTEMPTS = 8
_REMEMBERED_OPENINGS = 1000
_good_openings: dict[ChainAddress, int] = {}
"""Only saves time: the opening that last left room at a chain's end."""


class TornReadError(KernelError):
    def __init__(self, what: str) -> None:
        super().__init__(f"cannot read {what}: other programs changed nf_tables during every attempt. Try again")


def latest_generation(link: Netlink) -> int:
    """Return the generation without waiting. The kernel announces it a moment before its rules show."""
    try:
        (reply,) = link.request(GENERATION_REQUEST)
    except OSError as error:
        if error.errno != errno.EINVAL:  # The answer to a request that no part of the kernel knows.
            raise
        raise KernelError("this kernel has no nf_tables, or one without generation ids (module nf_tables)") from error
    return int.from_bytes(message_attributes(reply)[nft.NFTA_GEN_ID])


def generation(link: Netlink) -> int:
    """Wait for the open transactions to end, and return the number that every change to any table raises."""
    present = latest_generation(link)
    refuses_bygone_batch(link, present)
    return present


def refuses_bygone_batch(link: Netlink, present: int) -> bool:
    """Send an empty batch for the previous generation, which the kernel judges once it has the writers' mutex."""
    try:
        link.request(batch_opening((present - 2) % (2**32 - 1) + 1))
    except OSError as error:
        if error.errno != errno.ERESTART:
            raise
        return True
    return False


def handle_offset(address: ChainAddress) -> int:
    """Return where a rule's message has its handle, unless the kernel pads it."""
    return BODY + 12 + (len(address.table) + 3 & ~3) + (len(address.chain) + 3 & ~3)


def whole_chains(link: Netlink, addresses: Iterable[ChainAddress]) -> dict[ChainAddress, list[bytes]]:
    """Dump each chain's rules. A chain is left out if no reading of it could be proven whole."""
    proven: dict[ChainAddress, list[bytes]] = {}
    waiting = list(addresses)
    for _ in range(_ATTEMPTS):
        if not waiting:
            break
        before = latest_generation(link)
        read = {address: found for address in waiting if (found := _unbroken(link, address))}
        waiting = _with_uncommitted(link, {address: top for address, (_, top) in read.items() if top}, before)
        for address in waiting:
            del read[address]
        proven |= {address: messages for address, (messages, _) in read.items()}
    return proven


def _with_uncommitted(link: Netlink, newest: dict[ChainAddress, bytes], before: int) -> list[ChainAddress]:
    """Return the chains whose newest rule does not outlast the transactions that were open during the dump.

    A table's handles only rise, so an uncommitted rule is newer than any other.
    """
    if not newest:
        return []
    generation(link)
    if len({address[:2] for address in newest}) == 1:
        top = max(newest, key=newest.__getitem__)
        if _exists(link, top, newest[top]) and latest_generation(link) == before:
            return []
    return [address for address, handle in newest.items() if not _exists(link, address, handle)]


def _exists(link: Netlink, address: ChainAddress, handle: bytes) -> bool:
    try:
        link.request(ChainRequests(address).fetch_rule(int.from_bytes(handle)))
    except FileNotFoundError:
        return False
    except PermissionError:  # What the kernel says when it has found a rule that is larger than a page.
        pass
    return True


def _dump(link: Netlink, address: ChainAddress, opening: int) -> tuple[list[bytes], bool]:
    """Dump a chain once. Also tell whether the last datagram had room for another rule, which proves the end."""
    if opening:
        with Netlink() as fresh:
            fresh.offer(opening, GENERATION_REQUEST)
            messages, room = fresh.dump_with_room(ChainRequests(address).dump())
    else:
        messages, room = link.dump_with_room(ChainRequests(address).dump())
    return messages, room >= _LARGEST_RULE


def _unbroken(link: Netlink, address: ChainAddress) -> tuple[list[bytes], bytes] | None:
    """Dump a chain so that each rule names the one before it, from start to end. Also return the highest handle."""
    messages, ended = _dump(link, address, _good_openings.get(address, 0))
    if ended:
        if not messages:
            return [], b""
        at = handle_offset(address)
        handles = [message[at : at + 8] for message in messages]
        links = [message[at + 8 : at + 20] for message in messages]
        named = _POSITION_HEADER.join([b"", *handles[:-1]])
        if links[0][2:4] == _EXPRESSIONS_TYPE and b"".join(links[1:]) == named:
            return messages, max(handles)
    return _pieced_together(link, address, messages, ended)


def _pieced_together(
    link: Netlink, address: ChainAddress, messages: list[bytes], ended: bool
) -> tuple[list[bytes], bytes] | None:
    """Join several dumps into one. Every dump of a long chain may be torn, but one fills the gaps of another."""
    behind: dict[bytes, tuple[bytes, bytes]] = {}
    last, ends = None, []
    for opening in (*_OPENINGS[1:], None):
        handle = b""
        for message in messages:
            found = message_attributes(message)
            handle = found[nft.NFTA_RULE_HANDLE]
            behind[found.get(nft.NFTA_RULE_POSITION, b"")] = handle, message
        ends.append(handle)
        # A kernel that is short of memory sends only small datagrams, which never have that room.
        if ended or (len(ends) >= _AGREEING_ENDS and len(set(ends)) == 1 and handle not in behind):
            last = handle
        chain: dict[bytes, bytes] = {}
        handle = b""
        while handle != last and handle in behind and behind[handle][0] not in chain:
            handle, chain[handle] = behind[handle]
        if handle == last:
            return list(chain.values()), max(chain, default=b"")
        if opening is not None:
            messages, ended = _dump(link, address, opening)
            if ended:
                if len(_good_openings) > _REMEMBERED_OPENINGS:
                    _good_openings.clear()
                _good_openings[address] = opening
    return None


def whole_chain_list(link: Netlink, family: int) -> list[dict[int, bytes]]:
    """Return the attributes of every table's chains.

    This dump skips a chain only after it has repeated one, or when one that it has listed vanishes. So a list
    without repeats is whole if all its chains outlast the transactions that were open meanwhile.
    """
    request = chain_list_request(family)
    earlier: list[dict[int, bytes]] | None = None
    for _ in range(2 * _ATTEMPTS):
        generation(link)
        listed = list(map(message_attributes, link.dump_with_room(request)[0]))
        if earlier is not None and set(map(_identity, earlier)) <= set(map(_identity, listed)):
            return earlier
        earlier = listed if len({_identity(found)[:2] for found in listed}) == len(listed) else None
    raise TornReadError("the list of chains")


def _identity(chain: dict[int, bytes]) -> tuple[bytes, bytes, bytes]:
    return chain[nft.NFTA_CHAIN_TABLE], chain[nft.NFTA_CHAIN_NAME], chain[nft.NFTA_CHAIN_HANDLE]
