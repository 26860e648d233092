"""The state file: the way back to the administrator's order, and the traffic history."""

import json
import logging
import math
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from reorderd.errors import StateError
from reorderd.files import write_atomically
from reorderd.indexing.finding.partial_loads import Sighting
from reorderd.rules.model import FAMILIES, TABLE_NAMES
from reorderd.service.memory.arrivals import Misplaced
from reorderd.service.memory.history import ChainHistory

VERSION = 2
T = TypeVar("T")

log = logging.getLogger(__name__)


class NewerStateError(StateError):
    """The file is sound, but a later release wrote it."""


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
        """Whether another process has written it since our last load or save. A deleted file has not."""
        stamp = self._present_stamp()
        return stamp is not None and stamp != self._stamp

    def load(self, *, set_aside: bool = True) -> State:
        stamp = self._present_stamp()
        try:
            state = State() if stamp is None else _decode(json.loads(self.path.read_bytes()), self.path)
        except OSError as error:
            raise StateError(f"cannot read {self.path}: {error.strerror}") from error
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
            if not set_aside:
                raise StateError(f"{self.path} is damaged ({error})") from error
            self._set_aside(error)
            state, stamp = State(), None
        self._stamp = stamp
        return state

    def _set_aside(self, damage: Exception) -> None:
        aside = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        try:
            self.path.rename(aside)
        except OSError as error:
            raise StateError(f"{self.path} is damaged, and cannot be set aside: {error.strerror}") from error
        log.warning(
            "%s is damaged (%s) and was set aside as %s; the live order now counts as the original",
            self.path,
            damage,
            aside.name,
        )

    def save(self, state: State) -> None:
        try:
            write_atomically(self.path, json.dumps(_encode(state)).encode())
        except OSError as error:
            raise StateError(f"cannot write {self.path}: {error.strerror}") from error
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
        if table.sightings:
            tables[label]["guard_chains"] = {series: asdict(seen) for series, seen in table.sightings.items()}
    # The lowest version that can be read safely: an earlier release passes over the fields that it does not know.
    version = 1 + any("interposed" in chain for table in tables.values() for chain in table["chains"].values())
    return {"version": version, "backend": state.backend, "tables": tables}


def _decode(data: Any, path: Path) -> State:
    version = _typed(data["version"], int)
    if version > VERSION:
        raise NewerStateError(
            f"{path} has version {version}, from a newer reorderd; this one reads up to version {VERSION}. "
            "Upgrade reorderd, or choose another --state-dir"
        )
    if version < 1 or data["backend"] not in (None, "legacy", "nft"):
        raise ValueError("unknown version or back end")
    state = State(data["backend"])
    for label, table in _typed(data["tables"], dict).items():
        family, name = label.split()
        if family not in FAMILIES or name not in TABLE_NAMES:
            raise ValueError("unknown table")
        chains = {name: _decode_chain(chain) for name, chain in _typed(table["chains"], dict).items()}
        last = table["last_commit"]
        if last is not None:
            last = CommitRecord(_amount(last["time"]), _list(last["chains"], str), _typed(last["moves"], int))
        # Release 0.3.0 kept its own notes under "indexes". The next look at the table replaces them.
        series = _typed(table.get("guard_chains", {}), dict)
        sightings = {int(key): _decode_sighting(seen) for key, seen in series.items()}
        state.tables[label] = TableState(chains, last, sightings)
    return state


def _decode_chain(data: Any) -> ChainHistory:
    specs, original = _list(data["rules"], str), _list(data["original"], int)
    hits = [_amount(value) for value in _typed(data["hits"], list)]
    if sorted(original) != list(range(len(specs))) or len(hits) != len(specs):
        raise ValueError("a chain's lists do not fit together")
    own_orders, committing = _list(data["own_orders"], str), _typed(data["committing"], bool)
    interposed = _typed(data.get("interposed", False), bool)
    history = ChainHistory(specs, original, hits, _amount(data["policy_hits"]), own_orders, committing, interposed)
    history.series = _typed(data["series"], int) if "series" in data else None
    history.lost_a_copy = _typed(data.get("lost_a_copy", False), bool)
    history.joined = _list(data.get("joined", []), int)
    if not all(0 <= at < len(specs) for at in history.joined):
        raise ValueError("a chain's lists do not fit together")
    for rule, number, *others in _list(data.get("misplaced", []), list):
        history.misplaced.append(Misplaced(_typed(rule, str), _typed(number, int), *_list(others, str)))
    return history


def _decode_sighting(data: Any) -> Sighting:
    seen = Sighting(**_typed(data, dict))
    _list([seen.instance, seen.digest, seen.chain], str)
    _list([seen.handle, seen.entries_in_sight, seen.last_entries or 0, seen.unlinked], int)
    _amount(seen.waiting_since or 0)
    return seen


def _typed(value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"expected a value of type {kind.__name__}")
    return value


def _list(values: Any, kind: type[T]) -> list[T]:
    return [_typed(value, kind) for value in _typed(values, list)]


def _amount(value: Any) -> float:
    if not 0 <= value < math.inf:
        raise ValueError("a number is out of range")
    return float(value)
