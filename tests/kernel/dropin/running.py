"""Running the drop-in in a test's namespace."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from reorderd.dropin.directory import make_drop_ins
from reorderd.dropin.main import outcome_of

LIST = [f"-s 10.0.{number // 8}.{number % 8}/32 -j ACCEPT" for number in range(64)]


def flat(drop_in, chain="INPUT"):
    return [line.removeprefix(f"-A {chain} ") for line in drop_in(f"-S {chain}").splitlines()[1:]]


class Result(NamedTuple):
    status: int
    output: str
    complaint: str


def result_of(command, environment=None, stdin=""):
    done = subprocess.run(
        command, capture_output=True, errors="surrogateescape", env=environment, input=stdin, timeout=300
    )
    return Result(done.returncode, done.stdout, done.stderr)


def libraries_without(match, scratch):
    """A directory for XTABLES_LIBDIR, with which iptables cannot print a rule that has the match."""
    if not (directory := scratch / f"without-{match}").exists():
        directory.mkdir()
        own = os.environ.get("XTABLES_LIBDIR") or next(Path("/usr/lib").glob("*/xtables"))
        for library in Path(own).glob("*.so"):
            if library.name != f"libxt_{match}.so":
                (directory / library.name).symlink_to(library)
    return directory


class DropIn:
    def __init__(self, host, settings=""):
        self.host, self.config, self.directory = host, host.scratch / "reorderd.yaml", host.scratch / "drop-ins"
        self.configure(settings)
        make_drop_ins(self.directory)

    def configure(self, settings):
        self.config.write_text(f"backend: {self.host.name}\nstate_dir: {self.host.state_dir}\n{settings}")

    @property
    def environment(self):
        return os.environ | {"REORDERD_CONFIG": str(self.config), "PATH": f"{self.directory}:{os.environ['PATH']}"}

    def tool(self, suffix):
        return ("iptables" if self.host.family == "ipv4" else "ip6tables") + suffix

    def through_the_directory(self, words, suffix=""):
        return result_of([self.tool(suffix), *words], self.environment)

    def as_a_command(self, words, suffix=""):
        return result_of([sys.executable, "-m", "reorderd", self.tool(suffix), *words], self.environment)

    def in_process(self, words, suffix=""):
        """The same code, without the time that Python takes to start and import it."""
        with mock.patch.dict(os.environ, REORDERD_CONFIG=str(self.config)):
            outcome = outcome_of(self.tool(suffix), words)
        return Result(outcome.status, outcome.stdout, outcome.stderr)

    def __call__(self, line, status=0):
        """Returns all that it printed."""
        result = self.in_process(line.split() if isinstance(line, str) else line)
        assert result.status == status, result
        assert "Traceback" not in result.complaint
        return result.output + result.complaint
