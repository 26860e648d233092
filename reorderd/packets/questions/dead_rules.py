"""What it means that a rule never matches: whether its author's verdict loses, to which rule, and what mends that."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Header
from reorderd.packets.model.matches import Answering
from reorderd.packets.model.searching import Attempt, Budget, Reasons, search
from reorderd.packets.model.tables import ChainModel, Place, Rules, with_approaches
from reorderd.packets.model.targets import Next, Target
from reorderd.packets.model.variables import Box, Point, narrowed
from reorderd.packets.model.walking import Stack, Walker
from reorderd.packets.questions.answers import Finding, Level
from reorderd.packets.questions.reaching import Approach, Proof, Reach, all_of, below, ending_in
from reorderd.packets.questions.stock_rules import StockRules
from reorderd.packets.questions.wording import listed, outcome_at, packet_at, rule_at
from reorderd.rules.meaning import fields
from reorderd.rules.model import BUILTIN_CHAINS

DENY = "deny"
_WALKER = Walker()
_MOST_APPROACHES = 12
_MOST_VERDICTS = 3
_KEEPING_STATE = (Answering.BY_RULE, Answering.NEARLY_ALWAYS_YES)


class Example(NamedTuple):
    entrance: ChainModel
    point: Point
    end: Place | None


def verdict_of(target: Target) -> str | None:
    """Name a target's verdict. DROP and REJECT count as one, since either keeps the packet out."""
    return DENY if target.denies else target.text if target.next is Next.END else None


def finding_at(
    place: Place, level: Level, kind: str, causes: Iterable[Place], message: str, mend: str, **more: object
) -> Finding:
    at = rule_at(place)
    more.setdefault("never_matches", False)
    return Finding(
        at.table,
        at.chain,
        at.number,
        at.line,
        at.rule,
        place.chain.table.family,
        level,
        kind,
        causes=tuple(map(rule_at, causes)),
        message=message,
        mend=mend,
        **more,  # type: ignore[arg-type]
    )


def names(places: Iterable[Place]) -> str:
    """List rules, as in `INPUT 3, 4 and 7`."""
    labels = [(place.chain, rule_at(place).label, str(place.position + 1), place.is_policy) for place in places]
    short = (
        number if count and chain is labels[count - 1][0] and not is_policy else label
        for count, (chain, label, number, is_policy) in enumerate(labels)
    )
    return listed(list(short), most=5)


def matching(places: Stack) -> Attempt:
    """Look for a packet that, as it comes into the table, passes the tests of each of these rules."""

    def attempt(point: Point, reasons: Reasons) -> bool:
        header = Header(point)
        for depth, place in enumerate(places):
            if not _WALKER.matches(*place, places[:depth], header):
                reasons.rule_out(_WALKER, place, places[:depth], header)
                return False
        return True

    return attempt


class DeadRules:
    def __init__(self, reach: Reach) -> None:
        self._reach, self._table = reach, reach.table
        self._stock = StockRules(self._table)
        self._ordinary = the.ordinary(self._table.family)[0]
        self._giving = cache(lambda verdict: self._ends(lambda other: other == verdict))
        self._opposing = cache(lambda verdict: self._ends(lambda other: other not in (verdict, None)))

    def _ends(self, test: Callable[[str | None], bool]) -> Rules:
        return with_approaches(self._table.ending(lambda target: test(verdict_of(target))))

    def finding(self, place: Place, proof: Proof, budget: Budget | None) -> Finding:
        """Turn a proof into a finding. Without a budget it looks for no example, and so finds no error."""
        causes, example, loses = _in_order(proof.causes), None, False
        if budget:
            causes, example, loses = self._weigh(place, causes, budget)
        kind, message, mend = _diagnosis(place, causes, loses=loses)
        if writer := self._stock.writer_of(place, causes, loses=loses):
            kind, mend, loses = (
                "stock",
                f"Leave it. {writer} writes this rule itself, whether it is needed or not.",
                False,
            )
        if proof.but_for_fragments:
            message = message.replace("never matches", "matches no whole packet", 1)
            message += " Only a later fragment can match it, on nft, by data that looks like a header."
        if any(question.answering in _KEEPING_STATE for question in place.body.questions):
            mend += " Mind that a match which keeps state also acts on packets that fail the matches behind it."
        hook = example.entrance.name if example and example.entrance.name in BUILTIN_CHAINS else ""
        return finding_at(
            place,
            "error" if loses else "warning",
            kind,
            causes,
            message,
            mend,
            never_matches=not proof.but_for_fragments,
            example=packet_at(example.point, self._table.family, hook) if example else None,
            gets=outcome_at(example.end) if example and example.end else None,
        )

    def _weigh(self, place: Place, causes: list[Place], budget: Budget) -> tuple[list[Place], Example | None, bool]:
        """Returns the causes to name, an example, and whether that gets another verdict than the author's."""
        ways = self._ways(place, budget)
        verdicts = self._verdicts(place) if self._reach.entrances_to(place.chain) else []
        agreeing = self._agreeing_cover(place, causes, verdicts, budget)
        if agreeing and verdicts:
            ordinary = any(self._as_ordinary(way) is not None for way in ways)
            gets_it = ((self._giving(verdict), ordinary) for verdict in verdicts)
            if example := self._example(place, ways, gets_it, budget):
                return agreeing, example, False
        for verdict in verdicts:
            opposing = self._opposing(verdict)
            by_causes = _among(opposing, causes)
            tries = [(by_causes, True), (by_causes, False)] * bool(by_causes) + [(opposing, True)]
            if example := self._example(place, ways, tries, budget, verdict):
                assert example.end
                is_named = not agreeing or example.end in causes
                return causes if is_named else _in_order([*causes, example.end]), example, True
        return agreeing or causes, self._example(place, ways, [(None, True), (None, False)], budget), False

    def _ways(self, place: Place, budget: Budget) -> list[Approach]:
        """Return some ways to the rule's chain. Where no call fits the rule, its packets still come into the table."""
        if ways := list(islice(self._reach.approaches(place, budget), _MOST_APPROACHES)):
            return ways
        entrances = self._reach.entrances_to(place.chain) or [place.chain]
        boxes = ((each, narrowed(self._reach.start(each), place.tests)) for each in entrances)
        return [Approach(entrance, (), box) for entrance, box in boxes if box is not None]

    def _verdicts(self, place: Place) -> list[str]:
        """What the author meant packets to get."""
        target = place.target
        if target.next is Next.RETURN and place.chain.is_built_in:
            target = place.chain.policy
        targets = [target, *(each for chain in below([place]) for each in chain.contents.by_target)]
        return sorted(set(filter(None, map(verdict_of, targets))))[:_MOST_VERDICTS]

    def _agreeing_cover(self, place: Place, causes: list[Place], verdicts: list[str], budget: Budget) -> list[Place]:
        """Rules that do as this one does, and that would hide it without any help."""

        def agrees(other: Place) -> bool:
            is_alike = other.target.text == place.target.text or self._verdicts(other) == verdicts[:1] == verdicts
            return is_alike and not place.chain.approaches.get(other.chain, 0) >> other.position & 1

        if all(map(agrees, causes)) or not any(map(agrees, causes)):
            return [cause for cause in causes if agrees(cause)]

        def skips(other: Place) -> bool:
            return other.target.next in (Next.END, Next.RETURN) and not agrees(other)

        proof = self._reach.is_dead_without(place, skips, budget)
        return _in_order(proof.causes) if proof and all(map(agrees, proof.causes)) else []

    def _as_ordinary(self, way: Approach) -> Box | None:
        start = self._reach.start(way.entrance)
        return narrowed(
            way.box, (test for test in self._ordinary.items() if test[0] is the.FRAGMENT or test[0] not in start)
        )

    def _example(
        self,
        place: Place,
        ways: Sequence[Approach],
        tries: Iterable[tuple[Rules | None, bool]],
        budget: Budget,
        meant: str = "",
    ) -> Example | None:
        """A packet of the rule. Each try names the places where it should end, and whether it has to be ordinary.

        If the rule calls a chain, that chain has to give the packet the verdict that is `meant`.
        """
        for ends, is_ordinary in tries:
            for way in ways:
                attempts = [matching((*way.stack, place))]
                if meant and place.target.next in (Next.JUMP, Next.GOTO):
                    attempts.append(_ending(self._giving(meant), self._table.chains[place.target.name]))
                attempts += [_ending(ends, way.entrance)] if ends is not None else []
                box = self._as_ordinary(way) if is_ordinary else way.box
                if box is not None and (point := search(box, all_of(*attempts), budget)) is not None:
                    if point[the.STATE] == the.ESTABLISHED and fields.TCP_FLAGS not in self._table.reads:
                        point[fields.TCP_FLAGS] = the.ACK
                    return Example(way.entrance, point, _WALKER.walk(way.entrance, Header(point)).end)
        return None


def _ending(ends: Rules, entrance: ChainModel) -> Attempt:
    return ending_in(lambda chain: ends.get(chain, 0), _WALKER, entrance)


def _among(ends: Rules, causes: list[Place]) -> Rules:
    """Those of the ends that are causes, or that a cause leads to."""
    found = {chain: ends.get(chain, 0) & chain.ends for chain in below(causes)}
    for chain, position in causes:
        found[chain] = found.get(chain, 0) | ends.get(chain, 0) & chain.ends & 1 << position
    return with_approaches(found) if any(found.values()) else {}


def _in_order(places: Iterable[Place]) -> list[Place]:
    return sorted(places, key=lambda place: (place.chain.name, place.position))


def _diagnosis(place: Place, causes: list[Place], *, loses: bool) -> tuple[str, str, str]:
    """The kind of finding, its message, and what mends it."""
    if not causes:
        message = f"never matches, since no packet in {place.chain.name} can pass all of its tests."
        return "impossible", message, "Correct its tests, or delete it."
    own = [cause for cause in causes if cause.chain is place.chain]
    calls = [cause for cause in causes if place.chain.approaches.get(cause.chain, 0) >> cause.position & 1]
    if len(calls) == len(causes):
        message = f"never matches, since none of its packets is sent to {place.chain.name} by {names(calls)}."
        return "callers", message, f"Move it to a chain that its packets pass, or widen {names(calls[:1])}."
    takers = [cause for cause in causes if cause not in calls]
    first = own[0] if own else takers[0]
    if len(causes) == 1 and not loses and _essence(first) == _essence(place):
        mend = "Delete it, or correct it if something else was meant."
        return "duplicate", f"never matches, since it repeats {names(causes)}.", mend
    if all(taker.target.next is Next.GO_ON for taker in takers):
        how = "rewrites what it tests" if len(takers) == 1 else "rewrite what it tests"
    elif len(takers) > 1:
        how = "together take all of its packets first"
    elif takers[0].target.next in (Next.JUMP, Next.GOTO):
        how = f"sends all of its packets to {takers[0].target.name} first, and none comes back"
    else:
        how = f"{'returns' if takers[0].target.next is Next.RETURN else 'takes'} all of its packets first"
    moved = "it" if own else f"the jump to {place.chain.name}"
    move = f"{moved} ahead of {names([first])}"
    mend = (
        f"Move {move}. If it is no longer wanted, delete it." if loses else f"Delete it. If it is to act, move {move}."
    )
    return "shadowed" if loses else "covered", f"never matches, since {names(takers)} {how}.", mend


def _essence(place: Place) -> object:
    return set(place.tests), place.body.choices, place.body.questions, place.target.text
