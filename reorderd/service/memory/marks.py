"""Marks tell the drop-in's shell script which chains reorderd has committed to, without reading state.json.

A command on a chain that has no mark and no guard goes straight to the real iptables, with no Python and no lock. So
a missing mark must never be wrong:

- A mark is made before the state that calls for it is written, and so before the commit.
- The marks count only while their stamp has the time of state.json. If an earlier release or a backup has written
  that file, every chain counts as marked.
- A command may have looked for the mark just before it was made. The commit waits until such commands have ended.

A mark is an empty file in the state directory. INPUT in the IPv4 filter table has three: `changed/ipv4`,
`changed/ipv4.filter` and `changed/ipv4.filter.INPUT`. A chain whose name is no safe file name has only the first two.

The state directory is private, and only the config says where it is. So the marks of the host's own network namespace
are also published in /run/reorderd, with a link to the directory. That copy serves users who are not root.

`dropin/drop-in.sh` reads all this too. Drop-in commands load this module, so it imports little.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import contextlib
import os
import time

from reorderd.errors import LockTimeoutError
from reorderd.locations import is_first_namespace

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    Directory = str | os.PathLike[str]

PUBLISHED = "/run/reorderd"
_STAMP, _UNSETTLED = "stamp", "unsettled"
_SAFE_CHARACTERS = frozenset("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-")
_LONGEST_NAME = 200
_COMMAND_NAMES = (b"iptables", b"ip6tables", b"xtables-")
_IGNORED_SIGNALS_FIELD = 30
"""In /proc/PID/stat, counted from the field after the name."""


def _names(family: str, table: str, chain: str | None) -> list[str]:
    """Name the marks of a chain, from the widest to the narrowest."""
    names = [family, f"{family}.{table}"]
    if chain and _SAFE_CHARACTERS.issuperset(chain) and len(chain) <= _LONGEST_NAME:
        names.append(f"{family}.{table}.{chain}")
    return names


def _make_folder(path: str, mode: int) -> None:
    with contextlib.suppress(FileExistsError):
        os.mkdir(path, mode)
        os.chmod(path, mode)  # Whatever the umask.


def _touch(path: str) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))


def _here() -> str:
    """This boot and network namespace, as the stamp names them."""
    with open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{boot.read().strip()} {os.readlink('/proc/thread-self/ns/net')}\n"


def _is_stamped_here(folder: str) -> bool:
    with contextlib.suppress(OSError, ValueError), open(f"{folder}/{_STAMP}") as stamp:
        return stamp.read() == _here()
    return False


def _add(folder: str, names: set[str], mode: int) -> None:
    _make_folder(folder, mode)
    missing = names.difference(os.listdir(folder))
    if missing or (names and not _is_stamped_here(folder)):  # The script passes over another namespace's marks.
        for name in (_UNSETTLED, *missing):
            _touch(f"{folder}/{name}")


def _keep_only(folder: str, names: set[str], state: os.stat_result) -> None:
    """Remove the other marks, and stamp these as fitting the state file."""
    for name in set(os.listdir(folder)) - names - {_STAMP, _UNSETTLED}:
        os.unlink(f"{folder}/{name}")
    with open(draft := f"{folder}/{_STAMP}.new", "w") as stamp:
        stamp.write(_here())
    os.chmod(draft, 0o644 if folder.startswith(f"{PUBLISHED}/") else 0o600)
    os.utime(draft, ns=(state.st_mtime_ns, state.st_mtime_ns))
    os.replace(draft, f"{folder}/{_STAMP}")


def publish(directory: Directory) -> str | None:
    """Tell the drop-ins that this state directory is in use. Returns the place for the copy of its marks, if any."""
    if not is_first_namespace():
        return None
    directory = os.path.realpath(directory)
    place = f"{PUBLISHED}/{directory.strip('/').replace('-', '--').replace('/', '-').lstrip('.')}"
    try:
        _make_folder(PUBLISHED, 0o755)
        _make_folder(place, 0o755)
        with contextlib.suppress(FileExistsError):
            os.symlink(directory, f"{place}/state")
    except OSError:
        return None
    return place


def published_state_dirs() -> list[str]:
    """List the state directories that have served this network namespace since the boot, as far as that is known."""
    try:
        places = sorted(os.listdir(PUBLISHED)) if is_first_namespace() else []
        return [os.readlink(f"{PUBLISHED}/{place}/state") for place in places]
    except OSError:
        return []


@contextlib.contextmanager
def updating(directory: Directory, chains: Iterable[tuple[str, str, str]]) -> Iterator[None]:
    """Keep the marks true while state.json is written. The caller holds the commit lock.

    `chains` has the family, table and name of each chain that the new state records a commit to.
    """
    names, folder = {name for chain in chains for name in _names(*chain)}, f"{directory}/changed"
    _add(folder, names, 0o700)
    if place := publish(directory):
        with contextlib.suppress(OSError):
            _add(f"{place}/changed", names, 0o711)
    yield
    for each in (folder, *([f"{place}/changed"] if place else [])):
        with contextlib.suppress(OSError):  # A stamp that is out of date only sends commands the slow way.
            _keep_only(each, names, os.stat(f"{directory}/state.json"))


def is_marked(directory: Directory, family: str, table: str, chain: str | None = None) -> bool:
    """Return True if reorderd may have committed to the chain, or with no chain, to the table."""
    folder = f"{directory}/changed"
    if os.path.exists(state := f"{directory}/state.json"):
        try:
            if os.stat(state).st_mtime_ns != os.stat(f"{folder}/{_STAMP}").st_mtime_ns:
                return True
        except OSError:
            return True
    return os.path.exists(f"{folder}/{_names(family, table, chain)[-1]}")


@contextlib.contextmanager
def passing_by() -> Iterator[None]:
    """Hold off first commits, so that a chain without a mark stays unchanged. Do not take the commit lock in here."""
    with contextlib.suppress(OSError), open("/proc/self/comm", "wb") as name:
        name.write(_COMMAND_NAMES[0])
    before = _signal.signal(_signal.SIGURG, _signal.SIG_IGN)
    try:
        yield
    finally:
        _signal.signal(_signal.SIGURG, before)


def _is_passing_by(pid: str, namespace: int) -> bool:
    """Return True if the process is an iptables command in this network namespace that does without the commit lock.

    Such a command ignores SIGURG. That has no effect of its own, outlasts an exec, and needs no file.
    """
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            name, _, fields = file.read(1024).partition(b"(")[2].rpartition(b")")
        return (
            name.startswith(_COMMAND_NAMES)
            and bool(int(fields.split()[_IGNORED_SIGNALS_FIELD]) >> (_signal.SIGURG - 1) & 1)
            and os.stat(f"/proc/{pid}/net/dev").st_ino == namespace
        )
    except (FileNotFoundError, ProcessLookupError, PermissionError):  # It has ended, or is hidden from us.
        return False


def wait_for_passers_by(directory: Directory, timeout: float) -> None:
    """Wait for the commands that may have looked for a mark before it was made. Call this before each commit."""
    if not os.path.exists(flag := f"{directory}/changed/{_UNSETTLED}"):
        return
    namespace, deadline = os.stat("/proc/thread-self/net/dev").st_ino, time.monotonic() + timeout
    # A command starts its children after it has looked, and waits for them, so one pass over the list is enough.
    for pid in filter(str.isdigit, os.listdir("/proc")):
        while _is_passing_by(pid, namespace):
            if time.monotonic() >= deadline:
                raise LockTimeoutError(f"an iptables command, process {pid}, has been running for over {timeout:g} s")
            time.sleep(0.002)
    with contextlib.suppress(OSError):
        os.unlink(flag)
