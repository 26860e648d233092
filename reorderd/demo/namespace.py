"""Private network namespaces, which have a loopback device and no route out."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from reorderd.errors import KernelError

_CLONE_NEWNET = 0x40000000


def enter_new_namespace(scratch: Path) -> None:
    """Move this thread, and the processes that it starts, to an empty firewall with its own xtables lock."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise KernelError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    os.environ["XTABLES_LOCKFILE"] = str(scratch / "xtables.lock")
    from pyroute2 import IPRoute

    with IPRoute() as routing:
        routing.link("set", index=1, state="up")


def run_isolated(python_arguments: list[str]) -> int:
    """Run Python with the right to make namespaces, and already away from this machine's firewall."""
    if not shutil.which("unshare"):
        raise KernelError("this needs Linux and the `unshare` command (apt install util-linux)")
    unshare = ["unshare", *(["--user", "--map-root-user"] if os.geteuid() else []), "--net"]
    refusal = subprocess.run([*unshare, "true"], capture_output=True, text=True, check=False)
    if refusal.returncode:
        raise KernelError(f"cannot make a private namespace ({refusal.stderr.strip()}). Try again with sudo")
    with tempfile.TemporaryDirectory(prefix="reorderd-") as scratch:
        # A user's PATH often lacks the directories that iptables is in.
        extra = {"PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin", "TMPDIR": scratch}
        command = [*unshare, sys.executable, *python_arguments]
        with subprocess.Popen(command, env=os.environ | extra) as child:
            try:
                return child.wait()
            except KeyboardInterrupt:  # The terminal has told the child too.
                child.wait()
                raise
