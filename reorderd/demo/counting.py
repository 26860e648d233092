"""The rules tested per packet, worked out from the kernel's counters alone."""

from reorderd.rules.model import Table


def tests_per_packet(table: Table, passing: int, earlier: Table | None = None) -> float:
    """Average the tests in INPUT and its index, whose rules all have a verdict. `passing` packets matched none.

    No rule may have moved since `earlier`.
    """
    hits = {name: [rule.packets for rule in chain.rules] for name, chain in table.chains.items()}
    if earlier:
        for name, chain in earlier.chains.items():
            hits[name] = [now - then.packets for now, then in zip(hits[name], chain.rules, strict=True)]

    def walk(name: str, reach: int) -> tuple[int, int]:
        """Count the tests made, and the packets that got a verdict."""
        tests = decided = 0
        for spec, count in zip(table.chains[name].specs, hits[name], strict=True):
            flag, target = spec.split()[-2:]
            more, ended = walk(target, count) if target in hits else (0, count)
            tests += reach + more
            decided += ended
            reach -= count if flag == "-g" else ended
        return tests, decided

    packets = passing + walk("INPUT", 0)[1]
    return walk("INPUT", packets)[0] / packets
