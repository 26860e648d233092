"""A pytest plugin that runs as many kinds of kernel test as fit a given time, for guests that are emulated.

It keeps no list of tests, so a new or renamed one needs no entry. A kind is a file or a folder in tests/kernel. The
tests run in four rounds:

1. Those marked `every_kernel`, and one of each kind, even if the time is up. Back ends and families take turns.
2. Enough quick tests of each kind to meet every back end and family that it names.
3. The other quick tests.
4. The slow ones, which start Python again or are written to run long. One quick test takes seconds, and these minutes.

After the first, the kind that has had least time so far goes next. A test that takes more than an eighth of the whole
time is stopped, and reported as skipped.
"""

import contextlib
import inspect
import math
import re
import signal
import time
from collections import Counter, defaultdict
from functools import cache

import pytest

VARIANTS = {"legacy", "nft", "ipv4", "ipv6"}
SIGNS_OF_SLOWNESS = re.compile(r"\.(reorderd|start|command|background)\(|\bLONG\b")


def pytest_addoption(parser):
    parser.addoption("--minutes", type=float, default=15, help="when to start no more tests; inf runs them all")


def kind_of(item):
    return tuple(item.nodeid.partition("::")[0].split("/")[:3])


def variants(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return VARIANTS & {name for name in (*item.fixturenames, *parameters) if isinstance(name, str)}


@cache
def is_slow(function):
    """By its own source and that of the helpers that it names in its module."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    helpers = [each for each in named if inspect.isfunction(each) and each.__module__ == function.__module__]
    return any(SIGNS_OF_SLOWNESS.search(inspect.getsource(each)) for each in (function, *helpers))


def rounds_of(items, openers):
    """One kind's tests by round, each as unlike those before it as can be. `openers` counts the kinds' first picks."""
    rounds = [[item for item in items if item.get_closest_marker("every_kernel")], [], [], []]
    waiting = [item for item in items if item not in rounds[0]]
    taken, met = Counter(), Counter(name for item in rounds[0] for name in variants(item))

    def unmet(item):
        return len(variants(item) - met.keys())

    def likeness(item):
        names, uses = variants(item), met if rounds[0] else openers
        worn = sum(uses[name] for name in names) / (len(names) or 1)
        return is_slow(item.function), -unmet(item), taken[item.function], taken[item.path], worn

    while waiting:
        item = min(waiting, key=likeness)
        waiting.remove(item)
        if rounds[0]:
            rounds[3 if is_slow(item.function) else 1 if unmet(item) else 2].append(item)
        else:
            rounds[0].append(item)
            openers.update(variants(item))
        taken.update((item.function, item.path))
        met.update(variants(item))
    return rounds


def schedule(items, seconds, clock=time.monotonic):
    """Yields each test when it is to run, and charges its kind the time until the next is asked for."""
    kinds, openers = defaultdict(list), Counter()
    for item in items:
        kinds[kind_of(item)].append(item)
    rounds = {kind: rounds_of(tests, openers) for kind, tests in kinds.items()}
    spent = dict.fromkeys(kinds, 0.0)
    for number, limit in enumerate((math.inf, seconds, seconds, seconds)):
        while sum(spent.values()) < limit and (unfinished := [kind for kind in kinds if rounds[kind][number]]):
            kind, started = min(unfinished, key=spent.get), clock()
            yield rounds[kind][number].pop(0)
            spent[kind] += clock() - started


@contextlib.contextmanager
def stopped_after(seconds):
    def stop(*_):
        pytest.skip(f"stopped after {seconds:.0f} s, to leave time for the others; --minutes=inf lets it finish")

    earlier = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds if 0 < seconds < math.inf else 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    share = 60 * item.config.option.minutes / min(8, len(set(map(kind_of, item.session.items))))
    with stopped_after(math.inf if item.get_closest_marker("every_kernel") else share):
        return (yield)


def pytest_runtestloop(session):
    config = session.config
    if config.option.collectonly or session.testsfailed or config.pluginmanager.has_plugin("dsession"):
        return None
    ran = []
    for item in schedule(session.items, 60 * config.option.minutes):
        item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
        ran.append(item)
        if session.shouldfail or session.shouldstop:
            raise session.Failed(session.shouldfail or session.shouldstop)
    functions, all_functions = ({item.function for item in each} for each in (ran, session.items))
    config.get_terminal_writer().line(
        f"\n\nStarted {len(ran)} of {len(session.items)} tests: {len(functions)} of {len(all_functions)} functions, "
        f"in {len(set(map(kind_of, ran)))} kinds. ARGS=--minutes=inf runs all."
    )
    return True
