"""Committing a rewrite to nf_tables: one batch, under the generation in which its chains were seen as planned."""

import errno
import os
import time
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

from reorderd.errors import KernelError, ReadBackError
from reorderd.kernel.edits import STEPS_PER_RULE, Edit, edits_of, guarded_chains, new_guards, relied_on
from reorderd.kernel.errors import BatchTooLargeError
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.comparing import (
    JumpLog,
    LiveRule,
    chains_are_as_planned,
    chains_satisfy,
    read_as_planned,
    read_matching,
)
from reorderd.kernel.nft.encoding import ChainRequests, rule_content
from reorderd.kernel.nft.guards import guard_expressions, jump_target, means_the_same, needs_native_ports
from reorderd.kernel.nft.writers import PATIENCE_SECONDS, Courtesy
from reorderd.rules.model import OPAQUE_PREFIX, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite

_SEND_ATTEMPTS = 25
_REASONS = {
    errno.EMLINK: "its chains would form a loop, or nest deeper than the 15 levels that nf_tables allows",
    errno.ELOOP: "its chains would form a loop, or lead to a built-in chain",
    errno.EBUSY: "something still leads to a chain that it removes",
}


def commit_rewrite(
    link: Netlink,
    courtesy: Courtesy,
    planned: Table,
    rewrite: Rewrite,
    stateful: Collection[Kept] = (),
    *,
    max_batch_bytes: int | None = None,
) -> bool:
    """Returns False, with nothing changed, if the table has changed in a way that matters since `planned`."""
    limit = link.send_limit()
    return _Commit(link, courtesy, planned, rewrite, set(stateful), min(limit, max_batch_bytes or limit)).run()


class _Commit:
    def __init__(
        self, link: Netlink, courtesy: Courtesy, planned: Table, rewrite: Rewrite, stateful: set[Kept], limit: int
    ) -> None:
        self._link, self._courtesy, self._planned, self._rewrite, self._limit = link, courtesy, planned, rewrite, limit
        self._edits = [
            edit.refilled() if _is_slow(edit) and _may_refill(planned, edit, stateful) else edit
            for edit in edits_of(planned, rewrite, stateful)
        ]
        self._relied_on = relied_on(rewrite)
        native = needs_native_ports(planned, rewrite)
        self._guards = {
            guard: guard_expressions(guard, planned.family, native_ports=native) for guard in new_guards(rewrite)
        }

    @cached_property
    def _guarded(self) -> set[str]:
        return guarded_chains(self._planned, self._rewrite, self._edits, jump_target)

    def run(self) -> bool:
        # While anybody listens, the kernel holds a page for each rule of a batch. So the first try is unwatched.
        generation = nft.generation(self._link)
        if (requests := self._prepare(generation)) is None:
            return False
        if not requests:
            return True
        self._courtesy.wait_for_a_gap(time.monotonic() + PATIENCE_SECONDS)
        refusal = self._send(nft.batch(requests, generation))
        if refusal == errno.ERESTART:
            log = JumpLog(self._link, self._planned, self._guarded)
            with log:
                refusal = self._send_watched(log)
                generation = log.generation
        if not refusal:
            self._read_back(generation)
            return True
        # A chain that was renamed shows in no notification under its old name, but makes the batch fail.
        if refusal == errno.ERESTART or self._prepare(nft.generation(self._link)) is None:
            return False
        reason = _REASONS.get(refusal, os.strerror(refusal))
        raise KernelError(f"nf_tables refused the change to {self._planned.label}, which is as it was: {reason}")

    def _send_watched(self, log: JumpLog) -> int:
        """As `_send`, but a new generation stops it only if a chain that matters has changed."""
        if (requests := self._prepare(log.generation)) is None:
            return errno.ERESTART
        body = [b"".join(requests)]
        deadline, refusals = time.monotonic() + PATIENCE_SECONDS, 0
        while refusals < _SEND_ATTEMPTS:
            self._courtesy.wait_for_a_gap(deadline)
            log.catch_up()
            if any(map(log.touched, self._relied_on)):
                break
            batch = nft.batch(body, log.generation)
            if time.monotonic() < deadline and self._courtesy.somebody_is_running():
                continue
            if (refusal := self._send(batch)) != errno.ERESTART:
                return refusal
            refusals += 1
        return errno.ERESTART

    def _send(self, batch: bytes) -> int:
        """0 if the batch landed, and else the kernel's first complaint."""
        if len(batch) > self._limit:
            raise BatchTooLargeError(len(batch), self._limit)
        self._link.socket.send(batch)
        # Only failures are answered. If they overflow the socket, ENOBUFS comes first and the earliest are kept.
        complaints = []
        while True:
            try:
                list(self._link.pending())
                break
            except OSError as error:
                complaints.append(error.errno or errno.EIO)
        return min(complaints, key=lambda code: code == errno.ENOBUFS, default=0)

    def _prepare(self, generation: int) -> list[bytes] | None:
        """The requests, with the latest counters. None if the table is no longer as planned."""
        link, planned = self._link, self._planned
        if generation == planned.generation:
            added = (entry for edit in self._edits for entry in edit.entries if not edit.stays(entry))
            live = read_as_planned(link, planned, {entry.chain for entry in added if isinstance(entry, Kept)})
        elif chains_are_as_planned(link, planned, self._relied_on, self._guarded):
            others = (self._relied_on - self._guarded) & planned.chains.keys()
            live = read_as_planned(link, planned, self._guarded, others)
        else:
            return None
        return None if live is None else list(self._requests(live))

    def _requests(self, live: Mapping[str, list[LiveRule]]) -> Iterator[bytes]:
        """New chains are filled before anything leads to them.

        A batch that fails validation is replayed with a check of all that is reachable after each rule.
        """
        planned, removed = self._planned, self._rewrite.removed
        chains = {name: ChainRequests(nft.ChainAddress.of(planned, name)) for name in self._relied_on}
        for edit in self._edits:
            chain = chains[edit.chain]
            if edit.chain not in planned.chains:
                yield chain.create()
            elif edit.staying:
                yield from (chain.delete(planned.chains[edit.chain].rules[old].handle) for old in edit.leaving)
            else:
                yield chain.flush()
        yield from (chains[name].flush() for name in removed)
        yield from (chains[name].remove() for name in removed)
        for edit in self._edits:
            yield from self._additions(chains[edit.chain], edit, live)

    def _additions(self, chain: ChainRequests, edit: Edit, live: Mapping[str, list[LiveRule]]) -> Iterator[bytes]:
        """From the back, so that the search for a rule that stays never passes a new one."""
        family = nft.PROTOCOL_FAMILY[self._planned.family]
        runs: list[tuple[int | None, list[bytes]]] = [(None, [])]
        for entry in edit.entries:
            if isinstance(entry, NewGuard):
                runs[-1][1].append(rule_content(family, self._guards[entry]))
            elif edit.stays(entry):
                runs.append((self._planned.chains[edit.chain].rules[entry.position].handle, []))
            else:
                rule = live[entry.chain][entry.position]
                runs[-1][1].append(rule_content(family, rule.expressions, rule.userdata))
        yield from map(chain.append, runs.pop()[1])
        for behind, contents in reversed(runs):
            yield from (chain.insert(content, behind) for content in reversed(contents))

    def _read_back(self, generation: int) -> None:
        link, planned, rewrite = self._link, self._planned, self._rewrite

        def is_entry(rule: LiveRule, entry: Kept | NewGuard) -> bool:
            if isinstance(entry, Kept):
                return rule.has_bytes(planned.chains[entry.chain].rules[entry.position].raw)
            return not rule.userdata and means_the_same(rule.expressions, self._guards[entry])

        def matches(name: str, rules: list[LiveRule]) -> bool:
            return len(rules) == len(rewrite.chains[name]) and all(map(is_entry, rules, rewrite.chains[name]))

        def right_chains(live: Collection[str]) -> bool:
            return all(name in live for name in rewrite.chains) and not any(name in live for name in rewrite.removed)

        changed = [edit.chain for edit in self._edits]
        whole = read_matching(link, planned, changed, matches) is not None and chains_satisfy(
            link, planned, right_chains
        )
        if not whole and nft.generation(link) == generation + 1:
            raise ReadBackError(f"{planned.label} is not as it was written")


def _is_slow(edit: Edit) -> bool:
    """The kernel finds a handle by walking from the top, past deleted rules too."""
    steps = anchor = pending = 0
    for entry in edit.entries:
        if isinstance(entry, Kept) and edit.stays(entry):
            steps, anchor, pending = steps + anchor * pending, entry.position, 0
        else:
            pending += 1
    return steps + sum(edit.leaving) > STEPS_PER_RULE * max(edit.old_length, len(edit.entries))


def _may_refill(planned: Table, edit: Edit, stateful: set[Kept]) -> bool:
    """An opaque rule may keep state that nobody can see."""
    return not any(
        Kept(edit.chain, old) in stateful or planned.chains[edit.chain].rules[old].spec.startswith(OPAQUE_PREFIX)
        for old in edit.staying
    )
