"""The comments by which Calico, Vyatta and Puppet mark their rules.

Nothing here depends on the order of the rules, so a reordering never changes who owns a chain.
"""

import re
from collections.abc import Iterator

from reorderd.rules.model import Chain

# iptables escapes a quotation mark inside a comment, so one comment cannot pass for the start of another.
_CALICO = re.compile(r'--comment[ =]"?cali:[\w-]+(?:"|\s|$)')
_VYATTA_DEFAULT = re.compile(r'--comment[ =]"(\S+)-\d+ default-action ')
_VYATTA_NAT = re.compile(r'--comment[ =]"?(?:SRC|DST)-NAT-\d+(?:"|\s|$)')
_NUMBERED = re.compile(r'--comment[ =](?:"(\d{1,4}) |"?(\d{3})[-_:](?=[A-Za-z ]))')
_PORTS = re.compile(r"--(?:[sd]?ports?|(?:source|destination)-ports?|to-ports) (\S+)")
_YEAR = re.compile(r"20[1-3]\d")


class Comments:
    """The comments of one chain. Its rules are searched as one text, which is far faster than one by one."""

    def __init__(self, chain: Chain, commented: list[str]) -> None:
        self._chain = chain
        self._text = "\0".join(commented)

    @property
    def has_calico_hash(self) -> bool:
        return "cali:" in self._text and bool(_CALICO.search(self._text.replace("\0", " ")))

    @property
    def has_vyatta_default(self) -> bool:
        """Whether a comment is like `NAME-10000 default-action drop`, with which Vyatta ends each rule set."""
        return " default-action " in self._text and self._chain.name in _VYATTA_DEFAULT.findall(self._text)

    @property
    def has_vyatta_nat(self) -> bool:
        is_nat_chain = self._chain.name in ("PREROUTING", "POSTROUTING")
        return is_nat_chain and bool(_VYATTA_NAT.search(self._text.replace("\0", " ")))

    @property
    def has_vyatta_number(self) -> bool:
        """Whether a comment is like `NAME-10`. That alone is weak: in a chain `web`, `web-1` may name a host."""
        return bool(re.search(rf'--comment[ =]"?(?:{re.escape(self._chain.name)}|NAT)-\d', self._text))

    @property
    def has_number(self) -> bool:
        return bool(_NUMBERED.search(self._text))

    @property
    def proves_puppet(self) -> bool:
        """Whether the comments are numbered as Puppet needs for sorting its rules, by custom with three digits."""
        customary = 0
        for count, number in enumerate(self._rule_numbers(), 1):
            customary += len(number) == 3
            is_padded = len(number) > 2 and number[0] == "0"
            if is_padded or customary > 1 or ((customary or count > 1) and 2 * count >= len(self._chain.rules)):
                return True
        return False

    def _rule_numbers(self) -> Iterator[str]:
        """Yield the numbers that start comments, but for a year and for the port that the rule opens."""
        text = self._text
        for found in _NUMBERED.finditer(text):
            number = found[1] or found[2]
            if not _YEAR.fullmatch(number):
                end = text.find("\0", found.end())
                ports = _PORTS.findall(text, text.rfind("\0", 0, found.start()) + 1, len(text) if end < 0 else end)
                if number not in ",".join(ports).replace(":", ",").split(","):
                    yield number


def comments_of(chain: Chain) -> Comments | None:
    commented = [rule.spec for rule in chain.rules if "--comment" in rule.spec]
    return Comments(chain, commented) if commented else None
