"""The state file: the way back to the administrator's order, and the traffic history."""

import logging
import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from reorderd.errors import StateError
from reorderd.indexing.finding.partial_loads import Sighting
from reorderd.service.memory.arrivals import Misplaced
from reorderd.service.memory.history import ChainHistory
from reorderd.service.memory.state_json import DamagedStateError, read_state, write_state

log = logging.getLogger(__name__)


@dataclass
class CommitRecord:
    time: float
    """Seconds since the epoch."""
    chains: list[str]
    moves: int


@dataclass
class TableState:
    chains: dict[str, ChainHistory] = field(default_factory=dict)
    last_commit: CommitRecord | None = None
    sightings: dict[int, Sighting] = field(default_factory=dict)
    old_sightings: object = None
    """What release 0.3.0 noted instead. It is kept as it is until the table has been read again."""


@dataclass
class State:
    backend: str | None = None
    tables: dict[str, TableState] = field(default_factory=dict)
    """By label, such as "ipv4 filter"."""


class StateFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamp: object = "never read"

    def _present_stamp(self) -> object:
        try:
            status = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StateError(f"cannot read {self.path}: {error.strerror}") from error
        return status.st_ino, status.st_mtime_ns, status.st_size

    def is_newer_than_memory(self) -> bool:
        """Return True if another process has written the file since our last load or save. Deleting does not count."""
        stamp = self._present_stamp()
        return stamp is not None and stamp != self._stamp

    def load(self, *, set_aside: bool = True, remembered: State | None = None) -> State:
        """Read the file. A damaged one is renamed if `set_aside` allows it, and `remembered` then takes its place."""
        stamp = self._present_stamp()
        try:
            state = _decode(read_state(self.path))
        except DamagedStateError as error:
            if not set_aside:
                raise
            state, stamp = remembered or State(), None
            self._set_aside(error, is_lost=not state.tables)
        self._stamp = stamp
        return state

    def _set_aside(self, damage: Exception, *, is_lost: bool) -> None:
        aside = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        try:
            self.path.rename(aside)
        except OSError as error:
            raise StateError(f"{self.path} is damaged, and cannot be set aside: {error.strerror}") from error
        effect = "the live order now counts as the original" if is_lost else "the copy in memory takes its place"
        log.warning("%s and was set aside as %s; %s", damage, aside.name, effect)

    def save(self, state: State) -> None:
        write_state(self.path, _encode(state))
        self._stamp = self._present_stamp()


def _encode_chain(chain: ChainHistory) -> dict[str, Any]:
    always = {
        "rules": chain.specs,
        "original": chain.original,
        "hits": [round(hits, 2) for hits in chain.hits],
        "policy_hits": round(chain.policy_hits, 2),
        "own_orders": chain.own_orders,
        "committing": chain.committing,
    }
    where_set = {key: getattr(chain, key) for key in ("interposed", "joined", "misplaced", "lost_a_copy")}
    series = {} if chain.series is None else {"series": chain.series}
    return always | series | {key: value for key, value in where_set.items() if value}


def _encode(state: State) -> dict[str, Any]:
    tables: dict[str, dict[str, Any]] = {}
    for label, table in state.tables.items():
        chains = {name: _encode_chain(chain.earlier or chain) for name, chain in table.chains.items()}
        tables[label] = {"last_commit": table.last_commit and asdict(table.last_commit), "chains": chains}
        if table.old_sightings:
            tables[label]["indexes"] = table.old_sightings
        if table.sightings:
            tables[label]["guard_chains"] = {series: asdict(seen) for series, seen in table.sightings.items()}
    return {"backend": state.backend, "tables": tables}


def _decode(data: dict[str, Any]) -> State:
    state = State(data["backend"])
    for label, table in data["tables"].items():
        chains = {name: _decode_chain(chain) for name, chain in table["chains"].items()}
        last = table["last_commit"] and CommitRecord(*map(table["last_commit"].get, ("time", "chains", "moves")))
        sightings = {int(series): Sighting(**seen) for series, seen in table.get("guard_chains", {}).items()}
        state.tables[label] = TableState(chains, last, sightings, table.get("indexes"))
    return state


def _decode_chain(data: dict[str, Any]) -> ChainHistory:
    alike = {each.name: data[each.name] for each in fields(ChainHistory) if each.name in data}
    alike["misplaced"] = [Misplaced(*each) for each in data.get("misplaced", ())]
    return ChainHistory(**alike | {"specs": data["rules"]})
