"""A booted Debian container with real systemd, a network namespace of its own and no route out."""

import contextlib
import os
import shlex
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.helpers import ROOT, wait_until
from tests.kernel.host import run

RELEASES = {"debian12": "bookworm", "debian13": "trixie"}
CONFIG = "/etc/reorderd/reorderd.yaml"
APT_INSTALL = "apt-get install -q --no-install-recommends"
ENVIRONMENT = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL=C.UTF-8", "HOME=/root"]
# The cached tree, under a layer that ends with the container.
MOUNT_AND_BOOT = """
tree=$1 scratch=$2; shift 2
mount -t tmpfs tmpfs "$scratch"; cd "$scratch"; mkdir upper work root
mount -t overlay overlay -o "lowerdir=$tree,upperdir=upper,workdir=work" root
trap 'kill $!; wait; exit' TERM
while :; do
    systemd-nspawn --boot --private-network --register=no --timezone=off --console=pipe --directory=root "$@" &
    wait $! || [ $? != 133 ] || continue  # That asks for a reboot.
    exit
done
"""
PREPARE = """
useradd --create-home --shell /bin/bash admin
echo 'admin ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/admin
echo "127.0.0.1 localhost $(uname -n)" > /etc/hosts
echo 'APT::Get::Assume-Yes "true";' > /etc/apt/apt.conf.d/yes
"""
SEND = "import socket as s; u = s.socket(2, 2); [u.sendto(b'x', ('127.0.0.1', {})) for _ in range(2000)]"


class Container:
    """The files in `inbox` show in it as /mnt."""

    def __init__(self, starter, inbox):
        self._starter, self._init, self.inbox = starter, "", inbox
        self._wait_for_the_boot()

    def _wait_for_the_boot(self):
        self._init = wait_until(lambda: (init := _init_of(self._starter)) != self._init and init, seconds=120)
        assert self.sh("readlink /proc/self/ns/net") != os.readlink("/proc/self/ns/net")
        wait_until(lambda: self.sh("systemctl is-system-running", None) in ("running", "degraded"), seconds=120)

    def reboot(self):
        """The files stay. The network namespace, and so the firewall, is new."""
        self.sh("systemctl reboot", None)
        self._wait_for_the_boot()

    def sh(self, script, status=0):
        """`status` None takes any. There is no input, so a question from dpkg is a failure."""
        command = ["nsenter", "--target", str(self._init), "--all", "env", "-i", *ENVIRONMENT, "sh", "-ec", script]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=1200)
        assert status in (None, done.returncode), f"{script}\n{done.stdout}{done.stderr}"
        return (done.stdout + done.stderr).strip()

    def as_admin(self, script, status=0):
        """As a user with sudo, in their home and with their PATH."""
        return self.sh(f"runuser --login admin -c {shlex.quote('set -e -o pipefail; ' + script)}", status)

    def unit(self, name):
        return self.sh(f"systemctl show reorderd --value -p {name}")

    def metrics(self):
        return self.sh("curl -fsS http://127.0.0.1:9877/metrics")

    def load_rules(self, backend):
        self.sh("iptables-legacy -F; iptables-nft -F")
        self.sh(f"for port in $(seq 7000 7019); do iptables-{backend} -A INPUT -p udp --dport $port -j DROP; done")

    def rules(self, backend):
        return self.sh(f"iptables-{backend} -S 2>/dev/null")

    def send(self, port):
        self.sh(f'python3 -c "{SEND.format(port)}"')

    def heat(self, backend, port):
        """Send to the port until the daemon has moved its rule to the front."""
        wait_until(lambda: f" {port} " in self.sh(f"iptables-{backend} -S INPUT 1"), lambda: self.send(port))

    def upgrade_to(self, version):
        """To the same package under a later version."""
        return self.sh(
            f"cd $(mktemp -d); dpkg-deb -R /mnt/reorderd_*_all.deb next;"
            f"sed -i 's/^Version:.*/Version: {version}/' next/DEBIAN/control;"
            f"""sed -i 's/^__version__.*/__version__ = "{version}"/' next/usr/lib/python3/*/reorderd/__init__.py;"""
            f"dpkg-deb -Znone -b next next.deb; dpkg -i next.deb"
        )

    def clone(self):
        """Gives the admin ~/reorderd, a fresh clone of the checkout as it stands."""
        files = run("git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
        run("tar", "-C", ROOT, "--null", "--ignore-failed-read", "-T", "-", "-cf", self.inbox / "src.tar", stdin=files)
        self.sh(f"{APT_INSTALL} git make")
        self.as_admin(
            "mkdir origin; cd origin; tar -xf /mnt/src.tar; git init -q; git add -A;"
            "git -c user.name=test -c user.email=test@localhost commit -qm test; git clone -q . ../reorderd"
        )


def _init_of(starter):
    assert starter.poll() is None
    pid = str(starter.pid)
    for name in ("systemd-nspawn", "systemd"):
        pid = pid and subprocess.run(["pgrep", "-nx", "-P", pid, name], capture_output=True, text=True).stdout.strip()
    return pid


@contextlib.contextmanager
def booted(system):
    tree = run(ROOT / "scripts/tree.sh", "clean", RELEASES[system], timeout=1800).strip()
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as inbox:
        os.chmod(inbox, 0o755)
        options = [f"--machine=reorderd-{os.getpid()}", f"--bind-ro={inbox}:/mnt"]
        if not Path("/run/systemd/system").exists():  # Then there is nobody to ask for a unit.
            options.append("--keep-unit")
        command = ["unshare", "--mount", "sh", "-ec", MOUNT_AND_BOOT, "sh", tree, scratch, *options]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as starter:
            try:
                container = Container(starter, Path(inbox))
                container.sh(PREPARE)
                yield container
            finally:
                starter.send_signal(signal.SIGTERM)
