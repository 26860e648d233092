"""A pytest plugin that runs as many kinds of kernel test as fit a given time, for guests that are emulated.

It keeps no list of tests, so a new or renamed one needs no entry. First come the tests marked `every_kernel`, and from
each file enough tests to meet each back end and family that the file names. Those run however long they take. After
that the file that has had least time so far runs its next test.
"""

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


def in_turn(items):
    """One file's tests as (those that must run, the others). Each is as unlike those before it as can be."""
    marked = [item for item in items if item.get_closest_marker("every_kernel")]
    waiting = [item for item in items if item not in marked]
    required, others = [], []
    functions, met = Counter(), Counter()

    def take(item, into):
        into.append(item)
        functions[item.originalname] += 1
        met.update(variants(item))

    def unmet(item):
        return len(variants(item) - met.keys())

    def likeness(item):
        return -unmet(item), functions[item.originalname], sum(met[name] for name in variants(item)) / weight(item)

    def weight(item):
        return len(variants(item)) or 1

    for item in marked:
        take(item, required)
    while waiting:
        item = min(waiting, key=likeness)
        waiting.remove(item)
        take(item, required if unmet(item) or not required else others)
    return required, others


def schedule(items, seconds, clock=time.monotonic):
    """Yields each test when it is to run, and charges its file the time until the next is asked for."""
    files = defaultdict(list)
    for item in items:
        files[item.path].append(item)
    turns = {path: in_turn(tests) for path, tests in files.items()}
    spent = dict.fromkeys(files, 0.0)

    def charged(item):
        started = clock()
        yield item
        spent[item.path] += clock() - started

    for required, _ in turns.values():
        for item in required:
            yield from charged(item)
    while sum(spent.values()) < seconds and (unfinished := [path for path in turns if turns[path][1]]):
        yield from charged(turns[min(unfinished, key=spent.get)][1].pop(0))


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
