"""Which rules a specification may mean. Only iptables can tell for sure, but it must be asked chain by chain.

A rule is ruled out only by a value whose printed form is certain.
"""

import _socket

from reorderd.dropin.arguments import Command, Option, c_number

_PORT_OPTIONS = ("sports", "dports", "ports", "source-ports", "destination-ports")
_SEPARATORS = str.maketrans(":,-", "   ")


def head_of(spec: str) -> dict[str, str]:
    """The tests that iptables prints before any match, by their letters."""
    words, head = spec.split(" ", 15), {}
    while words[1:] and words[0] in ("!", "-s", "-d", "-i", "-o", "-p"):
        if (flag := words.pop(0)) != "!":
            head[flag[1]] = words.pop(0)
    return head


def _numeric(family: int, text: str) -> bytes | None:
    if family == _socket.AF_INET:  # iptables reads 10.1 as 10.1.0.0, and 010 as 8.
        parts = [c_number(part) for part in text[:19].split(".")]
        octets = [part for part in parts if part is not None and part < 256]
        return bytes(octets).ljust(4, b"\0") if len(octets) == len(parts) <= 4 else None
    try:
        return _socket.inet_pton(family, text)
    except (OSError, ValueError):
        return None


def _split(text: str) -> tuple[str, str]:
    """An address, and its mask with the slash."""
    host, slash, mask = text.lstrip().rpartition("/")
    return (host, slash + mask) if slash else (mask, "")


def _printed(family: int, text: str) -> str | None:
    """The network's address as iptables prints it, or "" if it prints none."""
    (host, mask), bits = _split(text), 32 if family == _socket.AF_INET else 128
    if not mask:
        ones = -1
    elif (length := c_number(mask[1:])) is not None and length <= bits:
        ones = (1 << bits) - (1 << bits - length)
    elif spelt := _numeric(family, mask[1:]):
        ones = int.from_bytes(spelt)
    else:
        return None
    if not ones:
        return ""
    address = _numeric(family, host)
    return _socket.inet_ntop(family, (int.from_bytes(address) & ones).to_bytes(bits // 8)) if address else None


def _resolved(family: int, text: str) -> list[str]:
    """A name's addresses. What is none, or is not known, stays for iptables to judge."""
    host, mask = _split(text)
    if _numeric(family, host) or _printed(family, text) is not None:
        return [text]
    try:
        found = _socket.getaddrinfo(host.encode("utf-8", "surrogateescape"), None, family, _socket.SOCK_RAW)
    except OSError:
        return [text]
    return [f"{entry[4][0]}{mask}" for entry in found]


def single_rules(command: Command, family: int) -> list[Command]:
    """A list of addresses, or a name with several, stands for one rule for each pair of source and destination."""
    choices: list[dict[Option, list[str]]] = [{}]
    for option in filter(None, map(command.option, "sd")):
        texts = [each for text in "".join(option.values).split(",") for each in _resolved(family, text)]
        if option.values and texts != option.values and not (option.negated and texts[1:]):
            choices = [choice | {option: [f"-{option.letter}", text]} for choice in choices for text in texts]
    return [Command(command.replacing(choice)) for choice in choices]


def _port(word: str, protocol: str | None) -> str:
    try:
        return str(_socket.getservbyname(word, protocol)) if protocol and word[:1].isalpha() else word
    except (OSError, ValueError):
        return word


def _numbers(command: Command) -> set[str]:
    """Of ports and users. The ends of the whole range of ports are not always printed."""
    words: list[str] = []
    for name, value in command.extended:
        if len(name) > 2 and any(full.startswith(name) for full in _PORT_OPTIONS):
            words += (_port(word, command.value("p")) for word in value.replace(":", ",").split(","))
        elif name in ("uid-owner", "gid-owner") and value.replace("-", "").isdigit():
            words += value.split("-")
    return {word for word in words if word.isascii() and word.isdigit() and word[0] != "0" and word != "65535"}


def _fragments(command: Command, family: int) -> list[str]:
    """Pieces of text that the rule's own must hold."""
    pieces = []
    for name, value in command.extended:
        if (
            name == "comment"
            and len(value) < 60
            and value.isascii()
            and value.isprintable()
            and not {*value} & {*"\"'\\"}
        ):
            pieces.append(value)
        elif name in ("src-range", "dst-range") and (first := _numeric(family, value.partition("-")[0])):
            pieces.append(_socket.inet_ntop(family, first))
    if (target := command.value("j")) in ("ACCEPT", "DROP", "RETURN"):
        pieces.append(f"-j {target}")
    return pieces


class Prefilter:
    """For a single rule."""

    def __init__(self, command: Command, family: int) -> None:
        self._head: dict[str, str] = {}
        for letter in "sdio":
            option, value = command.option(letter), command.value(letter)
            printed = "" if value is None else _printed(family, value) if letter in "sd" else value
            if printed is None or {*printed} & {*" /\n"} or printed.startswith("+"):  # `-i +` is like no test.
                continue
            if printed or not (option and option.negated):
                self._head[letter] = printed
        self._numbers = _numbers(command)
        tests = (f"-{letter} {value}{'/' * (letter in 'sd')}" for letter, value in self._head.items() if value)
        self.pieces = [*tests, *self._numbers, *_fragments(command, family)]
        """What the rule's text must hold, with the most telling first."""

    def candidates(self, specs: list[str]) -> list[int]:
        found: range | list[int] = range(len(specs))
        for piece in self.pieces:
            found = [at for at in found if piece in specs[at]]
        return [at for at in found if self._fits(specs[at])]

    def _fits(self, spec: str) -> bool:
        head = head_of(spec)
        tests = {letter: head.get(letter, "").partition("/")[0].removeprefix("+") for letter in self._head}
        return tests == self._head and self._numbers.issubset(spec.translate(_SEPARATORS).split())


def may_pass(family: int, guard: str, spec: str) -> bool:
    """False if the guard turns away some of the rule's addresses. Then somebody has put it there by hand."""
    if "! " in spec or " -m " in spec.replace(" -m comment ", ""):  # Its addresses may be fewer than they look.
        return True
    tests, own = head_of(guard), head_of(spec)
    for letter in tests.keys() & own.keys() & {"s", "d"}:
        (network, mask), address = _split(tests[letter]), own[letter].partition("/")[0]
        if _printed(family, address + mask) != network:
            return False
    return True
