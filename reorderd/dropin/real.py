"""Running the real iptables. No shell is involved."""

import os

from reorderd.errors import KernelError, ReorderdError
from reorderd.locations import find_command

TYPE_CHECKING = False  # Without importing typing.
if TYPE_CHECKING:
    from reorderd.rules.model import Family

# iptables' exit statuses, by the names in xtables.h.
OTHER_PROBLEM, PARAMETER_PROBLEM, RESOURCE_PROBLEM = 1, 2, 4
_SYSTEM_DIRECTORIES = ("/usr/sbin", "/sbin")
_SIGPIPE = 13


class Outcome:
    def __init__(self, status: int = 0, stdout: str = "", stderr: str = "") -> None:
        self.status, self.stdout, self.stderr = status, stdout, stderr


class RealError(ReorderdError):
    """iptables failed in a way in which the user's own command would have. Its words are passed on."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.stderr)
        self.outcome = outcome


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _spawn(path: str, words: list[str], stdin: str | None) -> Outcome:
    streams = [open(os.memfd_create("stream"), "r+b") for _ in range(3)]  # noqa: SIM115
    try:
        streams[0].write(to_bytes(stdin or ""))
        streams[0].seek(0)
        actions = [(os.POSIX_SPAWN_DUP2, stream.fileno(), number) for number, stream in enumerate(streams)]
        child = os.posix_spawn(path, words, os.environ, file_actions=actions[stdin is None :], setsigdef=[_SIGPIPE])
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        for stream in streams:
            stream.seek(0)
        stdout, stderr = (stream.read().decode("utf-8", "surrogateescape") for stream in streams[1:])
    except OSError as error:
        raise KernelError(f"cannot run {path}: {error.strerror}") from error
    finally:
        for stream in streams:
            stream.close()
    return Outcome(status if status >= 0 else 128 - status, stdout, stderr)


def _quoted(word: str) -> str:
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'


class Real:
    """`stem` is iptables or ip6tables. With the back end `auto`, it is the one at `path`, or the next one on PATH."""

    def __init__(self, stem: str, backend: str, wait: str | None = None, path: str | None = None) -> None:
        self.stem, self._name = stem, stem if backend == "auto" else f"{stem}-{backend}"
        self.family: Family = "ipv4" if stem == "iptables" else "ipv6"
        self.waiting = ["-w", wait] if wait and wait.isascii() and wait.isdigit() else ["-w"]
        self._path = path or self._find("")
        self._is_multi = (target := os.path.basename(os.path.realpath(self._path))).endswith("-multi")
        if path and not self._is_multi:  # It may be any of the three commands, and the others lie beside it.
            self._name = path.removesuffix("-save").removesuffix("-restore")
            self._path = self._find("")
        if self._is_multi:
            backend = "nft" if "nft" in target else "legacy"
        elif backend == "auto":
            backend = "nft" if "(nf_tables)" in self.run(["--version"]).stdout else "legacy"
        self.backend = backend

    def _find(self, suffix: str) -> str:
        if path := find_command(self._name + suffix, _SYSTEM_DIRECTORIES):
            return path
        raise KernelError(f"the real {self._name}{suffix} is not on PATH. Install iptables (apt install iptables)")

    def run(self, words: list[str], suffix: str = "", stdin: str | None = "") -> Outcome:
        """Run it, or with a `suffix` its -save or -restore. With `stdin` None, it reads our own standard input."""
        path = self._find(suffix) if suffix and not self._is_multi else self._path
        # As in drop-in.sh: the daemon may be holding the xtables lock. A -w among the words overrides this.
        patience = ["--wait=600"] if self._is_multi and self.backend == "legacy" and suffix != "-save" else []
        return _spawn(path, [self.stem + suffix, *patience, *words], stdin)

    def in_table(self, table: str, *words: str) -> Outcome:
        return self.run([*self.waiting, "-t", table, *words])

    def batch(self, table: str, commands: list[list[str]]) -> Outcome:
        """Run several commands on one reading of the table, and in one commit."""
        lines = (" ".join(map(_quoted, command)) + "\n" for command in commands)
        return self.run(["--noflush", *self.waiting], "-restore", f"*{table}\n{''.join(lines)}COMMIT\n")

    def rehearse(self, table: str, commands: list[list[str]]) -> str | None:
        """Let iptables carry the commands out on its own copy of the table, and return what they print.

        The last line always fails, so nothing reaches the kernel. `--test` would not do, since on nft it only parses.
        Returns None if an earlier line failed.
        """
        end = f"end-{os.urandom(8).hex()}"
        stdout = self.batch(table, [*commands, ["-N", end], ["-S", end], ["-D", end, "1"]]).stdout
        return stdout.removesuffix(f"-N {end}\n") if stdout.endswith(f"-N {end}\n") else None


def _holds_rules(backend: str) -> bool:
    for stem in ("iptables", "ip6tables"):
        try:
            if backend == "legacy":
                with open(f"/proc/thread-self/net/{stem.removesuffix('tables')}_tables_names") as tables:
                    if not tables.read():
                        continue
            if "\n-A " in Real(stem, backend).run([], "-save").stdout:
                return True
        except (OSError, KernelError):
            continue
    return False


def managed_real(stem: str, wait: str | None) -> Real:
    """Choose as the other commands do for `backend: auto`: the system's own, unless only the other one holds rules."""
    system = Real(stem, "auto", wait)
    other = "legacy" if system.backend == "nft" else "nft"
    return Real(stem, other, wait) if _holds_rules(other) and not _holds_rules(system.backend) else system
