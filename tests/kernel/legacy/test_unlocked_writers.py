"""A writer with a lock file of its own, as in a container, cannot make a read or a copy misleading."""

from reorderd.kernel.backend import Reorder
from reorderd.kernel.legacy import blob, libiptc
from tests.helpers import dump, port
from tests.kernel.host import run
from tests.kernel.printouts import with_first_printouts


def followed_once_by(change, legacy, read):
    """`read`, with an unlocked writer loading `change` right after its first call."""
    changes = [change]

    def read_and_change(*arguments):
        result = read(*arguments)
        while changes:
            restore_without_the_lock(legacy, changes.pop())
        return result

    return read_and_change


def test_a_legacy_writer_that_ignores_the_lock_cannot_part_a_text_from_its_bytes(legacy, monkeypatch):
    first, second = (f'-j LOG --log-prefix "{word} one"' for word in ("this", "that"))
    legacy.load(f"INPUT {first}")
    (other := legacy.scratch / "other.rules").write_text(dump(f"INPUT {second}"))
    change = f"XTABLES_LOCKFILE={legacy.scratch}/other.lock {legacy.tool('-restore')} {other}"
    with_first_printouts(legacy, monkeypatch, 1, f'{change}; exec $real "$@"')
    backend = legacy.backend()
    backend.snapshot("ipv4", "filter")
    legacy.load(f"INPUT {first}")
    assert backend.snapshot("ipv4", "filter").chains["INPUT"].specs == [first]


def restore_without_the_lock(host, text):
    run("env", f"XTABLES_LOCKFILE={host.scratch}/other.lock", host.tool("-restore"), stdin=text)


def test_a_legacy_commit_edits_the_very_copy_that_it_compared(legacy, monkeypatch):
    legacy.load(f"INPUT {port(1)}", f"INPUT {port(2)}")
    backend = legacy.backend()
    planned = backend.snapshot("ipv4", "filter")
    change = dump(f"INPUT {port(1)}", f"INPUT {port(2)}", f"OUTPUT {port(4)}")
    legacy.iptables(f"-A OUTPUT {port(3)}")
    monkeypatch.setattr(libiptc, "_copy", followed_once_by(change, legacy, libiptc._copy))
    assert backend.commit(planned, {"INPUT": Reorder([1, 0])})
    assert (legacy.specs(), legacy.specs("OUTPUT")) == ([port(2), port(1)], [port(4)])


def test_a_legacy_copy_is_taken_again_if_the_layout_changed_meanwhile(legacy, monkeypatch):
    legacy.load(f"INPUT {port(1)}")
    backend = legacy.backend()
    backend.snapshot("ipv4", "filter")
    monkeypatch.setattr(blob, "getsockopt", followed_once_by(dump(f"OUTPUT {port(1)}"), legacy, blob.getsockopt))
    chains = backend.snapshot("ipv4", "filter").chains
    assert (chains["INPUT"].specs, chains["OUTPUT"].specs) == ([], [port(1)])
