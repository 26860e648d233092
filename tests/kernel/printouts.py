"""Scripts that stand in for iptables-save."""

import os
import shutil


def fake_save(host, monkeypatch):
    """Puts a directory first on PATH, and returns a function that writes an iptables-save there."""
    directory = host.scratch / "bin"
    directory.mkdir()
    monkeypatch.setenv("PATH", f"{directory}:{os.environ['PATH']}")

    def write(script):
        (path := directory / host.tool("-save")).write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    return write


def with_first_printouts(host, monkeypatch, times, script):
    """`script` stands in for iptables-save so many times. `$real` is the real one."""
    real, tally = shutil.which(host.tool("-save")), host.scratch / "printouts"
    fake_save(host, monkeypatch)(
        f'real={real}; [ "$1" = --version ] && exec $real "$@"\n'
        f'echo >> {tally}; [ $(wc -l < {tally}) -gt {times} ] && exec $real "$@"\n{script}'
    )
