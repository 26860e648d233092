"""Running iptables-save, which gives the kernel's rules their text."""

import contextlib
import os
import signal
import subprocess

from reorderd.errors import KernelError
from reorderd.locations import find_command
from reorderd.rules.dumps.foreign_formats import why_it_stopped
from reorderd.rules.model import Family
from reorderd.text import shorten


def run(arguments: list[str], timeout: float) -> str:
    name = os.path.basename(arguments[0])
    try:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=os.environ | {"LC_ALL": "C"},
            start_new_session=True,
        )
    except OSError as error:
        raise KernelError(f"cannot run {name}: {error.strerror}") from error
    with process:
        try:
            output, complaint = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as error:
            raise KernelError(f"{name} did not answer within {timeout:g} s") from error
        finally:
            if process.returncode is None:  # A wrapper script's children must end too.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        said = complaint.decode("utf-8", "replace").strip()
        failure = f"{name} failed with status {process.returncode}: {shorten(said, 200)}"
        advice = why_it_stopped(said)
        raise KernelError(f"{advice} ({failure})" if advice else failure)
    return output.decode("utf-8", "surrogateescape")


def _backend_of(command: str, timeout: float) -> str:
    # Before 1.8 there was no tag, and only legacy.
    return "nft" if "(nf_tables)" in run([command, "--version"], timeout) else "legacy"


def default_backend(timeout: float) -> str:
    """The back end that this machine's plain `iptables` uses."""
    if command := find_command("iptables-save"):
        with contextlib.suppress(KernelError):
            return _backend_of(command, timeout)
    return "nft" if find_command("iptables-nft-save") else "legacy"


def save_command(backend: str, family: Family, timeout: float) -> str:
    stem = "iptables" if family == "ipv4" else "ip6tables"
    if command := find_command(f"{stem}-{backend}-save"):
        return command
    if (command := find_command(f"{stem}-save")) and _backend_of(command, timeout) == backend:
        return command
    raise KernelError(
        f"{stem}-{backend}-save is not on PATH. Install iptables (apt install iptables), "
        "and make sure that PATH holds /usr/sbin"
    )
