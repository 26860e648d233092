"""Random sequences of ordinary handling leave a flat firewall and its twin alike."""

import contextlib
import random
from types import SimpleNamespace
from unittest import mock

import pytest

from reorderd.indexing import emitting
from reorderd.indexing.finding import partial_loads
from reorderd.rules.guard_names import guard_name
from reorderd.service import observation, once
from reorderd.service.firewall import Change
from reorderd.service.loop import watcher
from tests.helpers import LONG
from tests.kernel.twin.handling import INDEXED, Handling
from tests.kernel.twin.pair import Pair

_BATCHES, _SEQUENCES, _STEPS = (20, 25, 8) if LONG else (1, 4, 8)


def run_sequence(host, seed, steps=None, length=_STEPS):
    family = "ipv6" if seed % 3 == 2 else "ipv4"
    seeded_names = mock.patch.object(observation, "os", SimpleNamespace(urandom=random.Random(seed).randbytes))
    with seeded_names, contextlib.closing(Pair(host.name, family, host.scratch / str(seed), index=INDEXED)) as pair:
        handling = Handling(pair, random.Random(seed))
        try:
            handling.begin()
            for _ in range(length):
                handling.take_a_step(steps)
            handling.finish()
        except AssertionError as error:
            error.add_note("\n".join([f"seed {seed}, {family}:", *handling.done]))
            raise


@pytest.mark.parametrize("batch", range(_BATCHES))
def test_the_twins_stay_alike(host, batch):
    for seed in range(batch * _SEQUENCES, (batch + 1) * _SEQUENCES):
        run_sequence(host, seed)


def names_from_the_test_alone(monkeypatch):
    monkeypatch.setattr(emitting, "guard_name", lambda _, test, attempt, **__: guard_name("", test, attempt))


def every_unused_chain_goes(monkeypatch):
    monkeypatch.setattr(partial_loads, "GRACE_SECONDS", 0)


def nothing_is_mended(monkeypatch):
    for module in (once, watcher):
        monkeypatch.setattr(module, "repairs", lambda *_: Change({}))


@pytest.mark.parametrize(
    ("plant", "step"),
    [
        (names_from_the_test_alone, Handling.load_an_indexed_file),
        (every_unused_chain_goes, Handling.replay),
        (every_unused_chain_goes, Handling.unlink_and_relink_a_guard),
        (nothing_is_mended, Handling.replace_the_last_rule),
    ],
)
def test_a_planted_fault_is_caught(host, monkeypatch, plant, step):
    """The long run must find it among all steps. The quick one is shown the step."""
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=r"fare differently|rule was lost|a guard is missing|ip6?tables.*restore"):
        for seed in range(100):
            run_sequence(host, seed, *(() if LONG else ([step], 2)))
