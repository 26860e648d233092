"""A commit to nf_tables, as a compare-and-swap.

One batch deletes the moved rules and adds their bytes again. It carries the generation in which the chains
were seen to be as planned, and the kernel refuses it in any other. Rules that stay are not touched.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reorderd.errors import ReadBackError
from reorderd.kernel.backend import Reorder
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.dumps import TornReadError, generation
from reorderd.kernel.nft.encoding import ChainRequests, rule_content
from reorderd.kernel.nft.other_writers import ChangeLog, OtherWriters
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.kernel.nft.sending import send_nonconflicting
from reorderd.kernel.texts import RuleTexts
from reorderd.ordering.moves import fewest_moves, partial_order, positions_in
from reorderd.rules.model import Rule, Table

_FEW_MOVES = 200  # Up to here, handling rules one by one beats dumping their chain.


@dataclass
class _Job:
    """A chain on its way to a new order. `rules`, `wanted` and `stateful` go by the present positions."""

    name: str
    address: ChainAddress
    rules: list[Rule]
    wanted: list[int]
    stateful: set[int]
    reached: list[int]

    def advance(self, step: list[int], rules: list[Rule]) -> None:
        new = positions_in(step)
        self.rules = rules
        self.wanted = [new[old] for old in self.wanted]
        self.stateful = {new[old] for old in self.stateful}
        self.reached = [self.reached[old] for old in step]


class _Step(NamedTuple):
    """The part of a job that one batch does."""

    order: list[int]
    moved: set[int]
    requests: bytes


@dataclass
class OrderCommit:
    link: Netlink
    table: Table
    """The snapshot that was planned."""
    writers: OtherWriters
    first_rules: set[bytes]
    """The rules that the table had when we first saw it."""
    texts: RuleTexts

    def run(self, changes: Mapping[str, Reorder], batch_bytes: int) -> dict[str, list[int]]:
        jobs = [
            _Job(
                name,
                ChainAddress.of(self.table, name),
                self.table.chains[name].rules,
                list(change.order),
                set(change.stateful),
                list(range(len(change.order))),
            )
            for name, change in changes.items()
        ]
        waiting = jobs
        while waiting := [job for job in waiting if job.wanted != sorted(job.wanted)]:
            dropped = self._commit_batch(waiting, batch_bytes)
            waiting = [job for job in waiting if job.name not in dropped]
        return {job.name: job.reached for job in jobs if job.reached != sorted(job.reached)}

    def _commit_batch(self, jobs: list[_Job], room: int) -> set[str]:
        """Make as many of the moves as fit one batch. Returns the chains that somebody else changed."""
        link, table = self.link, self.table
        steps: dict[str, _Step] = {}
        dropped = set()
        with ChangeLog(link, table) as log:
            if self.texts.are_stale():  # A table that is loaded anew can have the same handles and bytes.
                return {job.name for job in jobs}
            undisturbed = log.generation == table.generation
            for job in jobs:
                moved = _rules_to_move(job, self.first_rules)
                fitting = room // max(_move_size(job.address, job.rules[old]) for old in moved)
                if not fitting and steps:
                    break
                order, moved = partial_order(job.wanted, moved, max(fitting, 1))
                few = len(moved) + sum(len(step.moved) for step in steps.values()) <= _FEW_MOVES
                if copies := _fresh_copies(link, job, moved, singly=few and undisturbed):
                    steps[job.name] = _Step(order, set(moved), _requests(job, copies, order, echo=few))
                    room -= len(steps[job.name].requests)
                else:
                    dropped.add(job.name)

            def untouched() -> dict[str, bytes]:
                return {name: step.requests for name, step in steps.items() if not log.touched(name)}

            landed, echoes = send_nonconflicting(link, log, self.writers, untouched) if steps else ([], [])
        dropped |= steps.keys() - landed
        for job in (job for job in jobs if job.name in landed):
            step = steps[job.name]
            expected = [job.rules[old].raw for old in step.order]
            try:
                echoed = _echoed_chain(job, step, echoes)
                job.advance(step.order, echoed or nft.rules_of(job.address, nft.dump_rules(link, job.address)))
            except TornReadError:  # The batch has landed, but nothing more can be built on it now.
                job.advance(step.order, [])
                dropped.add(job.name)
                continue
            if [rule.raw for rule in job.rules] != expected:
                if generation(link) == log.generation + 1:
                    raise ReadBackError(f"{table.label} {job.name}")
                dropped.add(job.name)
        return dropped


def _move_size(address: ChainAddress, rule: Rule) -> int:
    """Bound the bytes of the requests that delete a rule and add it again."""
    return len(rule.raw) + 2 * (len(address.table) + len(address.chain)) + 200


def _rules_to_move(job: _Job, first_rules: set[bytes]) -> list[int]:
    """Choose few rules to delete and add again. Later ones, such as bans, keep their handles for `-D` if they can."""
    fewest = fewest_moves(job.wanted, job.stateful)
    if all(job.rules[old].raw in first_rules for old in fewest):
        return fewest
    spared = [old for old in job.wanted if old in job.stateful or job.rules[old].raw not in first_rules]
    sparing = fewest_moves(job.wanted, set(spared).difference(fewest_moves(spared, job.stateful)))
    return sparing if len(sparing) <= len(fewest) + _FEW_MOVES else fewest


def _fresh_copies(link: Netlink, job: _Job, moved: list[int], *, singly: bool) -> dict[int, bytes]:
    """Fetch the moved rules with their latest counters. Return none if the chain is no longer as planned."""
    if singly:
        chain = ChainRequests(job.address)
        try:
            return {old: link.request(chain.fetch_rule(job.rules[old].handle))[0] for old in moved}
        except FileNotFoundError:
            return {}
    try:
        dumped = nft.dump_rules(link, job.address)
    except TornReadError:
        return {}
    return {old: dumped[old] for old in moved} if nft.are_the_same(nft.rules_of(job.address, dumped), job.rules) else {}


def _requests(job: _Job, copies: Mapping[int, bytes], order: list[int], *, echo: bool) -> bytes:
    """Pack the requests that delete each moved rule, and add it in front of the next rule that stays."""
    chain, additions = ChainRequests(job.address), []
    next_staying = None
    for old in reversed(order):
        if old in copies:
            copy = nft.LiveRule.of(copies[old])
            content = rule_content(job.address.family, copy.expressions, copy.userdata)
            additions.append(chain.add_before(content, next_staying, echo=echo))
        else:
            next_staying = job.rules[old].handle
    return b"".join([*(chain.delete(job.rules[old].handle) for old in copies), *reversed(additions)])


def _echoed_chain(job: _Job, step: _Step, echoes: list[bytes]) -> list[Rule] | None:
    """Return the new chain, if the kernel's echo shows each added rule behind the right one.

    That spares a dump, which for a long chain takes longer than all the rest of a commit.
    """
    own = [echo for echo in echoes if nft.chain_of(echo) == job.address.chain][::-1]
    if len(own) != len(step.moved):
        return None
    rules: list[Rule] = []
    for old in step.order:
        if old not in step.moved:
            rules.append(job.rules[old])
            continue
        at_an_end = len(rules) in (0, len(step.order) - 1)
        if nft.predecessor_of(own[-1]) != (0 if at_an_end else rules[-1].handle):
            return None
        rules.append(nft.rule_of(own.pop()))
    return rules
