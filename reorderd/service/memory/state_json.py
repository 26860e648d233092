"""Reading, checking and writing state.json as plain dicts and lists. `state` turns those into objects.

Everybody goes through here, so all agree on whether the file is sound. The drop-in does so for each deletion, which is
why this imports little and checks a long list without a loop in Python.
"""

from __future__ import annotations

import json
import os

from reorderd.errors import StateError
from reorderd.files import write_atomically
from reorderd.service.memory import marks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

VERSION = 2
FAMILIES, TABLES = ("ipv4", "ipv6"), ("raw", "mangle", "nat", "filter", "security")

# Each key's type. A list gives the type of its items, and `float` stands for a finite number that is not negative.
_COMMIT = {"time": float, "chains": [str], "moves": int}
_CHAIN = {
    "rules": [str],
    "original": [int],
    "hits": [float],
    "policy_hits": float,
    "own_orders": [str],
    "committing": bool,
}
_CHAIN_IF_SET = {"interposed": bool, "series": int, "lost_a_copy": bool, "joined": [int], "misplaced": [list]}
_SIGHTING = {"instance": str, "digest": str, "handle": int, "chain": str, "entries_in_sight": int, "unlinked": int}
_SIGHTING_IF_SET = {"last_entries": int, "waiting_since": float}


class NewerStateError(StateError):
    """The file is sound, but a later release wrote it."""


class DamagedStateError(StateError):
    """The file is not what any release wrote."""


def read_state(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the checked content of the file. A missing file is an empty state."""
    try:
        with open(path, "rb") as file:
            state: dict[str, Any] = json.load(file)
        _check_keys(state, {"version": int})
        if state["version"] > VERSION:
            raise NewerStateError(
                f"{path} has version {state['version']}, from a newer reorderd; this one reads up to version "
                f"{VERSION}. Upgrade reorderd, or choose another --state-dir"
            )
        _check_state(state)
    except (FileNotFoundError, NotADirectoryError):
        return {"backend": None, "tables": {}}
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise DamagedStateError(f"{path} is damaged ({error})") from error
    return state


def write_state(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Replace the file, under the lowest version that is safe: an earlier release passes over unknown keys."""
    chains = (chain for table in state["tables"].values() for chain in table["chains"].values())
    version = 1 + any("interposed" in chain for chain in chains)
    try:
        with marks.updating(os.path.dirname(path) or ".", _chains_committed_to(state)):
            write_atomically(path, json.dumps(state | {"version": version}).encode())
    except OSError as error:
        raise StateError(f"cannot write {path}: {error.strerror}") from error


def _chains_committed_to(state: dict[str, Any]) -> list[tuple[str, str, str]]:
    return [
        (label.split()[0], label.split()[1], name)
        for label, table in state["tables"].items()
        for name, chain in table["chains"].items()
        if chain["own_orders"] or chain["committing"] or chain["original"] != sorted(chain["original"])
    ]


def _check_state(state: Any) -> None:
    _check_keys(state, {"tables": dict})
    if state["version"] < 1 or state["backend"] not in (None, "legacy", "nft"):
        raise ValueError("unknown version or back end")
    for label, table in state["tables"].items():
        family, name = label.split()
        if family not in FAMILIES or name not in TABLES:
            raise ValueError("unknown table")
        _check_keys(table, {"chains": dict}, {"guard_chains": dict})
        if table["last_commit"] is not None:
            _check_keys(table["last_commit"], _COMMIT)
        for series, sighting in table.get("guard_chains", {}).items():
            _check_keys(sighting, _SIGHTING)
            _check_keys({key: value for key, value in sighting.items() if value is not None}, {}, _SIGHTING_IF_SET)
            if sighting.keys() - _SIGHTING.keys() - _SIGHTING_IF_SET.keys() or series != str(int(series)):
                raise ValueError("an unknown key")
        for chain in table["chains"].values():
            _check_chain(chain)


def _check_chain(chain: Any) -> None:
    _check_keys(chain, _CHAIN, _CHAIN_IF_SET)
    positions = range(len(chain["rules"]))
    fits = sorted(chain["original"]) == list(positions) and len(chain["hits"]) == len(positions)
    if not fits or not all(at in positions for at in chain.get("joined", ())):
        raise ValueError("a chain's lists do not fit together")
    for misplaced in chain.get("misplaced", ()):
        if list(map(type, misplaced)) != [str, int, str, str, str]:
            raise TypeError("`misplaced` has the wrong type")


def _check_keys(record: Any, required: dict[str, Any], if_set: dict[str, Any] | None = None) -> None:
    for key, kind in (required | {key: kind for key, kind in (if_set or {}).items() if key in record}).items():
        values, kind = (record[key], kind[0]) if isinstance(kind, list) else ([record[key]], kind)
        if not isinstance(values, list) or not set(map(type, values)) <= ({int, float} if kind is float else {kind}):
            raise TypeError(f"`{key}` has the wrong type")
        if kind is float and not (min(values, default=0) >= 0 and float(sum(values)) < float("inf")):
            raise ValueError(f"`{key}` is out of range")
