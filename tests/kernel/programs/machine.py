"""Other programs have their paths built in. Here they seem installed, and all that they write is the test's own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import LONG, SLOWDOWN, peer, wait_until

_FROM_ETC = ("passwd", "group", "protocols", "services", "ld.so.cache", "nsswitch.conf", "hosts", "machine-id")


def quickly_on(backend):
    """A slow program meets the other back end only in `make test-long`."""
    return pytest.mark.parametrize("host", ["legacy", "nft"] if LONG else [backend], indirect=True)


class Machine:
    """A mount namespace in the test's network namespace. Plain `iptables` is the test's back end."""

    def __init__(self, host):
        self.host, self.root = host, host.scratch / "machine"
        peers, root = peer("usr").parent, self.root
        shutil.copytree(peers / "etc", root / "etc", symlinks=True)
        shutil.copytree("/etc/alternatives", root / "etc/alternatives", symlinks=True)
        for name in (name for name in _FROM_ETC if Path("/etc", name).exists()):
            shutil.copy(f"/etc/{name}", root / "etc")
        for old_place in (name for name in ("lib", "sbin") if (peers / name).exists()):
            shutil.copytree(peers / old_place, root / "usr" / old_place, symlinks=True)
        for stem in ("iptables", "ip6tables"):
            # ufw passes no -w. iptables 1.8.7 and 1.8.11 then fail on a held lock, and the daemon polls all the time.
            for name, flag in ((stem, "-w"), (f"{stem}-restore", "-w"), (f"{stem}-save", "")):
                self.script(name, f'exec /usr/sbin/xtables-{host.name}-multi {name} "$@" {flag}')
        self.script("modprobe", "true")  # Modules are the whole machine's.
        self.script("sudo", 'exec "$@"')
        self.script("reorderd", f'exec {sys.executable} -m reorderd "$@"')
        self.write("/etc/reorderd/reorderd.yaml", "")
        mounts = [
            f"mount -t overlay none -o lowerdir={root}/usr:{peers}/usr:/usr /usr",
            f"mount --bind {root}/etc /etc",
            *(f"mount -t tmpfs none {folder}" for folder in ("/run", "/var/lib", "/var/log")),
        ]
        holder = host.background(
            ["unshare", "--mount", "sh", "-ec", f"{'; '.join(mounts)}; echo ok; exec sleep 900"], "m"
        )
        wait_until(lambda: holder.log())
        assert holder.log() == "ok\n"
        self._enter = ["nsenter", f"--target={holder.pid}", "--mount", "env", f"--chdir={host.scratch}"]
        self._enter += ["PATH=/usr/sbin:/usr/bin", "LC_ALL=C", "sh", "-ec"]

    def write(self, path, text):
        """Under /usr, only before anything has looked for the file."""
        target = self.root / path.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text)
        return target

    def script(self, name, body):
        self.write(f"/usr/sbin/{name}", f"#!/bin/sh\n{body}\n").chmod(0o755)

    def edit(self, path, old, new):
        text = (self.root / path.lstrip("/")).read_text()
        assert old in text
        self.write(path, text.replace(old, new))

    def run(self, line, status=0):
        done = subprocess.run([*self._enter, line], capture_output=True, text=True, timeout=120 * SLOWDOWN)
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def start(self, line):
        return self.host.background([*self._enter, f"exec {line}"], line.split()[0])

    def set_up_ufw(self, denied):
        """As installed, and as if told to deny these senders. Loopback is filtered too, since the tests send there."""
        for source in [*peer("usr/share/ufw/iptables").glob("*.rules"), peer("usr/share/ufw/ufw.conf")]:
            shutil.copy(source, self.root / "etc/ufw")
        self.write("/etc/ufw/sysctl.conf", "")
        self.edit("/etc/ufw/before.rules", "-A ufw-before-input -i lo -j ACCEPT", "")
        rules = (
            f"### tuple ### deny any any 0.0.0.0/0 any {ip} in\n-A ufw-user-input -s {ip} -j DROP\n" for ip in denied
        )
        self.edit("/etc/ufw/user.rules", "### RULES ###\n", "### RULES ###\n" + "".join(rules))
