"""Ruling out, by their addresses alone, the rules that a specification cannot mean.

Both back ends compare the source and the destination address of two rules, and print each in one way. So
`-D BL -s 192.0.2.7 -j DROP` can only mean a rule whose text has `-s 192.0.2.7/`. Masks are left out, because
ip6tables-nft ignores them. Everything else, and every address that is not spelt plainly, is left to iptables.
"""

import _socket

from reorderd.dropin.arguments import NO_SUCH_CHAIN, Command, Option
from reorderd.dropin.printout import chains_in
from reorderd.dropin.real import PARAMETER_PROBLEM, Real, RealError
from reorderd.errors import KernelError

_SOURCE_AND_DESTINATION = "sd"
_BLIND_TO_ADDRESSES = ("comment", "tcp", "udp", "multiport")


def head_of(spec: str) -> dict[str, str]:
    """Return the tests that iptables prints before any match, by their letters."""
    words, head = spec.split(" ", 15), {}
    while words[1:] and words[0] in ("!", "-s", "-d", "-i", "-o", "-p"):
        if (flag := words.pop(0)) != "!":
            head[flag[1]] = words.pop(0)
    return head


def _socket_family(real: Real) -> int:
    return _socket.AF_INET if real.family == "ipv4" else _socket.AF_INET6


def _prefix(real: Real, text: str) -> tuple[int, int] | None:
    """Read an address in full with an optional prefix length, as a network and a mask. None for any other spelling."""
    address, slash, length = text.partition("/")
    try:
        packed = _socket.inet_pton(_socket_family(real), address)
    except (OSError, ValueError):
        return None
    bits = 8 * len(packed)
    if slash and not (length.isascii() and length.isdigit() and str(int(length[:4])) == length and int(length) <= bits):
        return None
    mask = (1 << bits) - (1 << bits - int(length or bits))
    return int.from_bytes(packed) & mask, mask


def _plain_prefix(real: Real, option: Option) -> tuple[int, int] | None:
    """iptables takes `--source=ADDRESS` for a host name, so only a word of its own is plain."""
    return _prefix(real, option.values[0]) if option.end == option.start + 2 else None


def single_rules(real: Real, command: Command) -> list[Command]:
    """Split a command into one for each pair of source and destination, as iptables reads its lists and names."""
    options = list(filter(None, map(command.option, _SOURCE_AND_DESTINATION)))
    if all(_plain_prefix(real, option) for option in options):
        return [command]
    if (parsed := real.run(command.aimed_at(NO_SUCH_CHAIN))).status >= PARAMETER_PROBLEM:
        raise RealError(parsed)
    scratch, anywhere = "reorderd-addresses", "0.0.0.0/0" if real.family == "ipv4" else "::/0"
    addresses = [word for option in options for word in (f"-{option.letter}", *option.values)]
    printed = real.rehearse(command.table, [["-N", scratch], ["-A", scratch, *addresses], ["-S", scratch]])
    if printed is None:
        raise AddressesInDoubtError(f"iptables could not say which addresses `{' '.join(addresses)}` stands for")
    return [
        Command(command.replacing({each: [f"-{each.letter}", head.get(each.letter, anywhere)] for each in options}))
        for head in map(head_of, chains_in(real, command.table, printed)[scratch])
    ]


class AddressesInDoubtError(KernelError):
    """The list is too long for a line of iptables-restore, or a name has stopped resolving."""


class Prefilter:
    """For one command. If its addresses are not plain, it rules nothing out."""

    def __init__(self, real: Real, command: Command) -> None:
        self._real = real
        options = filter(None, map(command.option, _SOURCE_AND_DESTINATION))
        prefixes = {option.letter: _plain_prefix(real, option) for option in options}
        # iptables prints nothing for 0.0.0.0/0.
        self.addresses = {letter: prefix[0] for letter, prefix in prefixes.items() if prefix and prefix[0]}
        matches = (option.values for option in command.options if option.letter == "m")
        # A rule with `! -s` or `-m iprange` may stand behind a guard that its own address does not pass.
        self._follows_guards = "!" not in command.words and all("".join(m) in _BLIND_TO_ADDRESSES for m in matches)

    def candidates(self, specs: list[str]) -> list[int]:
        """Return the positions of the rules that iptables may take for this one."""
        found = list(range(len(specs)))
        for letter, address in self.addresses.items():
            packed = address.to_bytes(4 if self._real.family == "ipv4" else 16)
            piece = f"-{letter} {_socket.inet_ntop(_socket_family(self._real), packed)}/"
            found = [at for at in found if piece in specs[at]]
        return found

    def passes(self, guard: str) -> bool:
        """Tell whether the rule could act behind this guard. One that somebody has put where it cannot is not there."""
        tests = head_of(guard) if self._follows_guards and "! " not in guard else {}
        prefixes = ((_prefix(self._real, tests.get(letter, "")), own) for letter, own in self.addresses.items())
        return all(not prefix or own & prefix[1] == prefix[0] for prefix, own in prefixes)
