"""A pytest plugin that runs as many kinds of kernel test as fit a given time, for guests that are emulated.

It keeps no list of tests, so a new or renamed one needs no entry. The tests run in four rounds:

1. Those marked `every_kernel`, and one of each file, however long they take. Back ends and families take turns.
2. Enough quick tests of each file to meet every back end and family that it names.
3. The other quick tests.
4. The slow ones, which start Python again or are written to run long. One quick test takes seconds, and these minutes.

After the first, the file that has had least time so far goes next.
"""

import inspect
import math
import re
import time
from collections import Counter, defaultdict
from functools import cache

VARIANTS = {"legacy", "nft", "ipv4", "ipv6"}
SIGNS_OF_SLOWNESS = re.compile(r"\.(reorderd|start|command|background)\(|\bLONG\b")


def pytest_addoption(parser):
    parser.addoption("--minutes", type=float, default=15, help="when to start no more tests; inf runs them all")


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
    """One file's tests by round, each as unlike those before it as can be. `openers` counts the files' first picks."""
    rounds = [[item for item in items if item.get_closest_marker("every_kernel")], [], [], []]
    waiting = [item for item in items if item not in rounds[0]]
    functions, met = Counter(), Counter(name for item in rounds[0] for name in variants(item))

    def unmet(item):
        return len(variants(item) - met.keys())

    def likeness(item):
        names, uses = variants(item), met if rounds[0] else openers
        worn = sum(uses[name] for name in names) / (len(names) or 1)
        return is_slow(item.function), -unmet(item), functions[item.function], worn

    while waiting:
        item = min(waiting, key=likeness)
        waiting.remove(item)
        if rounds[0]:
            rounds[3 if is_slow(item.function) else 1 if unmet(item) else 2].append(item)
        else:
            rounds[0].append(item)
            openers.update(variants(item))
        functions[item.function] += 1
        met.update(variants(item))
    return rounds


def schedule(items, seconds, clock=time.monotonic):
    """Yields each test when it is to run, and charges its file the time until the next is asked for."""
    files, openers = defaultdict(list), Counter()
    for item in items:
        files[item.path].append(item)
    rounds = {path: rounds_of(tests, openers) for path, tests in files.items()}
    spent = dict.fromkeys(files, 0.0)
    for number, limit in enumerate((math.inf, seconds, seconds, seconds)):
        while sum(spent.values()) < limit and (unfinished := [path for path in files if rounds[path][number]]):
            path, started = min(unfinished, key=spent.get), clock()
            yield rounds[path][number].pop(0)
            spent[path] += clock() - started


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
        f"\n\nRan {len(ran)} of {len(session.items)} tests: {len(functions)} of {len(all_functions)} functions, "
        f"from {len({item.path for item in ran})} files. ARGS=--minutes=inf runs all."
    )
    return True
