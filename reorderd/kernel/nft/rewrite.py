"""Committing a rewrite to nf_tables: one batch, under the generation in which its chains were seen as planned."""

import errno
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property, partial

from reorderd.errors import BatchTooLargeError, KernelError, ReadBackError
from reorderd.kernel.edits import STEPS_PER_RULE, Edit, edits_of, guarded_chains, new_guards, relied_on
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import dumps, encoding
from reorderd.kernel.nft.comparing import JumpLog, chains_are_as_planned, live_chains, live_rules, read_as_planned
from reorderd.kernel.nft.encoding import ChainRequests, rule_content
from reorderd.kernel.nft.guards import (
    guard_expressions,
    jump_target,
    means_the_same,
    needs_native_ports,
    with_fitting_guards,
)
from reorderd.kernel.nft.messages import LiveRule, raw_of
from reorderd.kernel.nft.newcomers import Newcomers, is_plain, read_newcomers
from reorderd.kernel.nft.other_writers import PATIENCE_SECONDS, OtherWriters
from reorderd.kernel.nft.protocol import PROTOCOL_FAMILY, ChainAddress
from reorderd.kernel.nft.sending import require_generation_check, send_nonconflicting
from reorderd.kernel.texts import RuleTexts
from reorderd.rules.model import OPAQUE_PREFIX, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite

_LONG_CHAIN, _FEW_STAY = 2000, 0.05
_Additions = Callable[[str, int | None, bool], bytes]
_REASONS = {
    errno.EMLINK: "its chains would form a loop, or nest deeper than the 15 levels that nf_tables allows",
    errno.ELOOP: "its chains would form a loop, or lead to a built-in chain",
    errno.EBUSY: "something still leads to a chain that it removes",
}


class RewriteCommit:
    def __init__(
        self,
        link: Netlink,
        writers: OtherWriters,
        planned: Table,
        rewrite: Rewrite,
        stateful: Collection[Kept] = (),
        *,
        max_batch_bytes: int | None = None,
        texts: RuleTexts | None = None,
    ) -> None:
        require_generation_check(link)
        limit, stateful, rewrite = link.send_limit(), set(stateful), with_fitting_guards(planned, rewrite)
        self._link, self._writers, self._planned, self._rewrite = link, writers, planned, rewrite
        self._limit, self._texts = min(limit, max_batch_bytes or limit), texts
        self._edits = [
            edit.refilled() if _is_slow(edit) and _may_refill(planned, edit, stateful) else edit
            for edit in edits_of(planned, rewrite, stateful)
        ]
        self._relied_on = relied_on(rewrite)
        self._newcomers = dict.fromkeys(rewrite.open_ended, Newcomers())
        native = needs_native_ports(planned, rewrite)
        self._guards = {
            guard: guard_expressions(guard, planned.family, native_ports=native) for guard in new_guards(rewrite)
        }
        if texts:
            texts.expect({raw_of(expressions): guard.spec for guard, expressions in self._guards.items()})

    @cached_property
    def _guarded(self) -> set[str]:
        return guarded_chains(self._planned, self._rewrite, self._edits, jump_target)

    def run(self) -> bool:
        """Commit and read back. Return False, with nothing changed, if the table is no longer as planned."""
        try:
            generation = self._land()
        except OSError as error:
            # A chain that was renamed shows in no notification under its old name, but makes the batch fail.
            if self._requests_now(dumps.generation(self._link)) is None:
                return False
            reason = _REASONS.get(error.errno or 0, error.strerror)
            label = self._planned.label
            raise KernelError(f"nf_tables refused the change to {label}, so nothing was changed: {reason}") from error
        if generation is not None:
            self._read_back(generation)
        return generation is not None

    def _land(self) -> int | None:
        """Send the batch. Return the generation that it replaced, or None after a conflict."""
        link = self._link
        # While anybody listens, the kernel holds a page for each rule of a batch. So the first try is unwatched.
        generation = dumps.generation(link)
        if (requests := self._requests_now(generation)) is None:
            return None
        if not requests:
            return generation
        batch = encoding.batch([requests], generation)
        if len(batch) > self._limit:
            raise BatchTooLargeError(len(batch), self._limit)
        self._writers.wait_for_iptables_idle(time.monotonic() + PATIENCE_SECONDS)
        try:
            link.request(batch)
        except OSError as error:
            if error.errno != errno.ERESTART:
                raise
            return self._land_watched()
        return generation

    def _land_watched(self) -> int | None:
        """Send the batch again, and let a new generation stop it only if a chain that matters has changed."""
        log = JumpLog(self._link, self._planned, self._guarded, self._rewrite.open_ended)
        with log:
            if (finish := self._prepare(log.generation)) is None:
                return None

            def all_or_none() -> dict[str, bytes]:
                requests = None if any(map(log.touched, self._relied_on)) else finish(log.generation)
                return {} if requests is None else {"all": requests}

            landed, _ = send_nonconflicting(self._link, log, self._writers, all_or_none)
        return log.generation if landed else None

    def _requests_now(self, generation: int) -> bytes | None:
        finish = self._prepare(generation)
        return finish(generation) if finish else None

    def _prepare(self, generation: int) -> Callable[[int], bytes | None] | None:
        """Do the slow part of packing the requests. Return None unless the table is proven to be as planned.

        The function that it returns does the quick rest, for the newcomers that are there in a given generation.
        """
        link, planned = self._link, self._planned
        if self._texts and self._texts.are_stale():  # A table that is loaded anew can have the same handles and bytes.
            return None
        try:
            if generation == planned.generation:
                added = (entry for edit in self._edits for entry in edit.entries if not edit.stays(entry))
                names = {entry.chain for entry in added if isinstance(entry, Kept)}
            elif chains_are_as_planned(link, planned, self._relied_on, self._guarded):
                names = self._relied_on & planned.chains.keys()
            else:
                return None
            if (live := read_as_planned(link, planned, names, self._rewrite.open_ended)) is None:
                return None
        except dumps.TornReadError:
            return None
        open_edits = {edit.chain: edit for edit in self._edits if edit.chain in self._rewrite.open_ended}

        @cache  # Under a flood of bans, these arguments stay the same.
        def additions(name: str, after: int | None, is_at_end: bool) -> bytes:
            return _joined(self._additions(open_edits[name], live, after, is_at_end))

        return partial(self._finish, _joined(self._requests(live)), open_edits.values(), additions)

    def _finish(self, start: bytes, edits: Iterable[Edit], additions: _Additions, generation: int) -> bytes | None:
        """Add the additions to the open-ended chains. Return None if their newcomers do not allow that."""
        for name in self._newcomers if generation != self._planned.generation else ():
            if (newcomers := read_newcomers(self._link, self._planned, name)) is None:
                return None
            self._newcomers[name] = newcomers
        parts = [start]
        for edit in edits:
            head, tail = self._newcomers[edit.chain]
            if edit.staying:
                parts.append(additions(edit.chain, head[-1].handle if head else None, not tail))
            elif all(map(is_plain, (*head, *tail))):  # The chain is flushed, so they are added again.
                parts += [self._copies(edit, head), additions(edit.chain, None, True), self._copies(edit, tail)]
            else:
                return None
        return b"".join(parts)

    def _chain(self, name: str) -> ChainRequests:
        return ChainRequests(ChainAddress.of(self._planned, name))

    def _copies(self, edit: Edit, rules: Iterable[LiveRule]) -> bytes:
        chain, family = self._chain(edit.chain), PROTOCOL_FAMILY[self._planned.family]
        return b"".join(chain.add_before(rule_content(family, rule.expressions, rule.userdata), None) for rule in rules)

    def _requests(self, live: Mapping[str, list[LiveRule]]) -> Iterator[bytes]:
        """Yield all requests but the additions to open-ended chains. A new chain is filled before anything calls it.

        A batch that fails validation is replayed with a check of all that is reachable after each rule.
        """
        planned, removed = self._planned, self._rewrite.removed
        for edit in self._edits:
            chain = self._chain(edit.chain)
            if edit.chain not in planned.chains:
                yield chain.create()
            elif edit.staying:
                yield from (chain.delete(planned.chains[edit.chain].rules[old].handle) for old in edit.leaving)
            else:
                yield chain.flush()
        yield from (self._chain(name).flush() for name in removed)
        yield from (self._chain(name).remove() for name in removed)
        for edit in self._edits:
            if edit.chain not in self._rewrite.open_ended:
                yield from self._additions(edit, live, None, True)

    def _additions(
        self, edit: Edit, live: Mapping[str, list[LiveRule]], after: int | None, is_at_end: bool
    ) -> Iterator[bytes]:
        """Yield a chain's additions, behind the handle `after` if there is one. `is_at_end` if nothing was appended.

        They go from the back, so that the kernel's search for a rule that stays never passes a new one.
        """
        chain, family = self._chain(edit.chain), PROTOCOL_FAMILY[self._planned.family]
        runs: list[tuple[int | None, list[bytes]]] = [(after, [])]
        for entry in edit.entries:
            if isinstance(entry, NewGuard):
                runs[-1][1].append(rule_content(family, self._guards[entry]))
            elif edit.stays(entry):
                runs.append((self._planned.chains[edit.chain].rules[entry.position].handle, []))
            else:
                rule = live[entry.chain][entry.position]
                runs[-1][1].append(rule_content(family, rule.expressions, rule.userdata))
        if is_at_end:
            yield from (chain.add_before(content, None) for content in runs.pop()[1])
        for behind, contents in reversed(runs):
            yield from (chain.add_behind(content, behind) for content in reversed(contents))

    def _read_back(self, generation: int) -> None:
        try:
            is_right = self._is_as_written()
        except dumps.TornReadError:  # The batch has landed. The next snapshot shows what the chains hold.
            return
        if not is_right and dumps.generation(self._link) == generation + 1:
            raise ReadBackError(self._planned.label)

    def _is_as_written(self) -> bool:
        link, planned, rewrite = self._link, self._planned, self._rewrite

        def is_entry(rule: LiveRule, entry: Kept | NewGuard) -> bool:
            if isinstance(entry, Kept):
                return rule.raw == planned.chains[entry.chain].rules[entry.position].raw
            return not rule.userdata and means_the_same(rule.expressions, self._guards[entry])

        for name, rules in live_rules(link, planned, [edit.chain for edit in self._edits]).items():
            head, tail = self._newcomers.get(name, Newcomers())
            start, end = len(head), len(rules) - len(tail)
            ours, others = rules[start:end], rules[:start] + rules[end:]
            if len(ours) != len(rewrite.chains[name]) or not all(map(is_entry, ours, rewrite.chains[name])):
                return False
            if [rule.raw for rule in others] != [rule.raw for rule in (*head, *tail)]:
                return False
        names = live_chains(link, planned).keys()
        return names >= rewrite.chains.keys() and names.isdisjoint(rewrite.removed)


def _joined(requests: Iterable[bytes]) -> bytes:
    """Unlike `bytes.join`, this never holds all the parts beside the whole."""
    joined = bytearray()
    for request in requests:
        joined += request
    return bytes(joined)


def _is_slow(edit: Edit) -> bool:
    """Return True if refilling the chain is quicker. The kernel finds each handle by walking from the top."""
    if edit.old_length > _LONG_CHAIN and len(edit.staying) < _FEW_STAY * edit.old_length:
        return True  # As when an index is built. Adding those few again is quicker than finding all the others.
    steps = anchor = pending = 0
    for entry in edit.entries:
        if isinstance(entry, Kept) and edit.stays(entry):
            steps, anchor, pending = steps + anchor * pending, entry.position, 0
        else:
            pending += 1
    return steps + sum(edit.leaving) > STEPS_PER_RULE * max(edit.old_length, len(edit.entries))


def _may_refill(planned: Table, edit: Edit, stateful: set[Kept]) -> bool:
    """Return False if a rule that would stay keeps state, or is opaque and so may."""
    return not any(
        Kept(edit.chain, old) in stateful or planned.chains[edit.chain].rules[old].spec.startswith(OPAQUE_PREFIX)
        for old in edit.staying
    )
