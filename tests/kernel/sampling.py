"""A pytest plugin that runs as many kinds of kernel test as fit a given time, for guests that are emulated.

It keeps no list of tests, so a new or renamed one needs no entry. The tests run in three rounds:

1. Those marked `every_kernel`, and one of each file, however long they take. Back ends and families take turns.
2. Enough of each file to meet every back end and family that it names.
3. All others.

In the last two, the file that has had least time so far goes next.
"""

import math
import time
from collections import Counter, defaultdict

VARIANTS = {"legacy", "nft", "ipv4", "ipv6"}


def pytest_addoption(parser):
    parser.addoption("--minutes", type=float, default=15, help="when to start no more tests; inf runs them all")


def is_kernel_test(item):
    return "namespace" in item.fixturenames or item.nodeid.startswith("tests/kernel/")


def variants(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return VARIANTS & {name for name in (*item.fixturenames, *parameters) if isinstance(name, str)}


def rounds_of(items, openers):
    """One file's tests by round, each as unlike those before it as can be. `openers` counts the files' first picks."""
    rounds = [[item for item in items if item.get_closest_marker("every_kernel")], [], []]
    waiting = [item for item in items if item not in rounds[0]]
    functions, met = Counter(), Counter(name for item in rounds[0] for name in variants(item))

    def unmet(item):
        return len(variants(item) - met.keys())

    def likeness(item):
        names, uses = variants(item), met if rounds[0] else openers
        return -unmet(item), functions[item.originalname], sum(uses[name] for name in names) / (len(names) or 1)

    while waiting:
        item = min(waiting, key=likeness)
        waiting.remove(item)
        if rounds[0]:
            rounds[1 if unmet(item) else 2].append(item)
        else:
            rounds[0].append(item)
            openers.update(variants(item))
        functions[item.originalname] += 1
        met.update(variants(item))
    return rounds


def schedule(items, seconds, clock=time.monotonic):
    """Yields each test when it is to run, and charges its file the time until the next is asked for."""
    files, openers = defaultdict(list), Counter()
    for item in items:
        files[item.path].append(item)
    rounds = {path: rounds_of(tests, openers) for path, tests in files.items()}
    spent = dict.fromkeys(files, 0.0)
    for number, limit in enumerate((math.inf, seconds, seconds)):
        while sum(spent.values()) < limit and (unfinished := [path for path in files if rounds[path][number]]):
            path, started = min(unfinished, key=spent.get), clock()
            yield rounds[path][number].pop(0)
            spent[path] += clock() - started


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not is_kernel_test(item)])
    items[:] = filter(is_kernel_test, items)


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
    functions, all_functions = ({(item.path, item.originalname) for item in each} for each in (ran, session.items))
    config.get_terminal_writer().line(
        f"\n\nRan {len(ran)} of {len(session.items)} kernel tests: {len(functions)} of {len(all_functions)} functions, "
        f"from {len({item.path for item in ran})} files. ARGS=--minutes=inf runs all."
    )
    return True
