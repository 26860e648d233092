"""A table as `iptables -S` prints it, and the flat chains that its indexes stand for."""

from reorderd.dropin.real import Real, RealError

RuleLocation = tuple[str, int]
"""The chain that holds a rule, and its position there, from 0."""
Chains = dict[str, list[str]]
"""The text behind `-A CHAIN` of each rule."""
_FEW = 100


def _is_unfinished(line: str) -> bool:
    """Only an extension's option quotes its value. A chain's name may hold a quote too."""
    bare = line.partition(" --")[2].replace("\\\\", "").replace('\\"', "")
    return bare.count('"') % 2 == 1 and bare.rpartition('"')[0].endswith(" ")


def entries_of(text: str) -> list[str]:
    """The lines, except that a rule with a line break between its quotes stays in one piece."""
    lines = text.split("\n")[:-1]
    if '"' not in text:
        return lines
    entries: list[str] = []
    unfinished = False
    for line in lines:
        entries.append(entry := f"{entries.pop()}\n{line}" if unfinished else line)
        unfinished = (entry.count('"') % 2 == 1 or "\\" in entry) and _is_unfinished(entry)
    return entries


def _entries_around(text: str, piece: str) -> list[str]:
    """Only the rules that hold the piece, and the guards on the way to them. Or else all."""
    entries: list[str] = []
    sought, seen = [piece], set()
    while sought and len(entries) < _FEW:
        wanted, end = sought.pop(), 0
        while (at := text.find(wanted, end)) >= 0 and len(entries) < _FEW:
            entries.append(line := text[text.rfind("\n", 0, at) + 1 : (end := text.find("\n", at))])
            if line.startswith(("-N ", "-P ")):
                continue
            if not line.startswith("-A ") or _is_unfinished(line):
                return entries_of(text)
            if (chain := line.split(" ")[1]) not in seen and is_guard_chain(chain):
                seen.add(chain)
                sought.append(f" {chain}\n")
    return entries if len(entries) < _FEW else entries_of(text)


def chains_of(entries: list[str]) -> Chains:
    chains: Chains = {}
    prefix, length, specs = "\n", 1, [""]
    for entry in entries:
        if entry[:length] == prefix:
            specs.append(entry[length:].rstrip(" "))
        elif entry.startswith("-"):
            kind, name, spec = f"{entry} ".split(" ", 2)
            specs, prefix, length = chains.setdefault(name, []), f"-A {name} ", len(name) + 4
            if kind == "-A":
                specs.append(spec.rstrip(" "))
    return chains


def is_guard_chain(name: str) -> bool:
    """Nobody else names a chain in today's four letters, and checking each digest would take most of a check's time."""
    if len(name) == 28:
        return name.startswith("RD-") and not name[3:].strip("jqxzJQXZ")
    if len(name) != 20 or not name.startswith("RD-"):
        return False
    from reorderd.rules.guard_names import is_guard_name

    return is_guard_name(name)


def called_by(spec: str) -> str:
    """The chain that a rule may jump or go to."""
    before, _, name = spec.rpartition(" ")
    return name if before[-3:] in ("-j", "-g", " -j", " -g") else ""


def guarded_by(spec: str) -> str:
    """The guard chain that a rule leads to, if any."""
    return name if " RD-" in spec and is_guard_chain(name := called_by(spec)) else ""


class Tree:
    """A user's chain and the guard chains below it."""

    def __init__(self, chains: Chains, root: str) -> None:
        self.chains, self.root = chains, root
        self.locations: list[RuleLocation] = []
        """Of the user's rules, in the order in which packets meet them."""
        self.specs: list[str] = []
        self.guards: dict[str, str] = {}
        """Each guard chain, and the rule that leads to it."""
        self._walk(root, outermost=True)

    def _walk(self, chain: str, *, outermost: bool) -> None:
        for position, spec in enumerate(self.chains.get(chain, ())):
            if "RD-" not in spec or not (inner := guarded_by(spec)):
                self.locations.append((chain, position))
                self.specs.append(spec)
            elif inner not in self.guards and (outermost or not spec.startswith("-g")):  # Or it is a tail.
                self.guards[inner] = spec
                self._walk(inner, outermost=spec.startswith("-g"))

    def is_continuation(self, chain: str) -> bool:
        return self.guards.get(chain, "").startswith("-g")


def read_chains(real: Real, table: str, chain: str | None = None, around: str = "") -> Chains:
    """Empty if there is no such chain, or if iptables cannot print it."""
    outcome = real.run([*real.waiting, "-t", table, "-S", *filter(None, [chain])])
    if outcome.status > 1:
        raise RealError(outcome)
    text = "" if outcome.status else outcome.stdout
    return chains_of(_entries_around(text, around) if around else entries_of(text))


def read_tree(real: Real, table: str, root: str, around: str = "") -> Tree:
    """With `around`, rules that lack this piece of text may be left out, and then no position is right."""
    # Legacy always fetches the whole table. nft takes long for that, and refuses if any chain has a native rule.
    if real.backend == "legacy":
        return Tree(read_chains(real, table, around=around), root)
    tree = Tree(chains := read_chains(real, table, root), root)
    if tree.guards and (whole := read_chains(real, table)):
        return Tree(whole, root)
    while missing := tree.guards.keys() - chains.keys():
        for name in missing:
            chains[name] = read_chains(real, table, name).get(name, [])
        tree = Tree(chains, root)
    return tree
