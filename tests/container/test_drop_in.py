"""The drop-ins as a new user meets them, from the Debian package."""

import re
import shutil

import pytest

from tests.container.machine import APT_INSTALL, CONFIG
from tests.helpers import ROOT, wait_until

DIRECTORY = "/usr/lib/reorderd/bin"


def test_the_package_brings_them_and_leaves_the_systems_own(container, package):
    shutil.copy(package, container.inbox)
    container.sh(f"{APT_INSTALL} /mnt/reorderd_*_all.deb")
    assert container.as_admin("reorderd drop-ins") == DIRECTORY
    assert container.sh(f"ls {DIRECTORY}").split() == ["ip6tables", "ip6tables-save", "iptables", "iptables-save"]
    assert container.sh("readlink -f $(command -v iptables)") == "/usr/sbin/xtables-nft-multi"
    assert "root" in container.as_admin(f"{DIRECTORY}/iptables -D INPUT -j DROP", 4)


@pytest.mark.parametrize("backend", ["nft", "legacy"])
def test_they_see_the_chain_that_the_service_has_indexed(container, backend):
    container.sh("systemctl stop reorderd; rm -f /var/lib/reorderd/state.json; iptables-nft -F; iptables-nft -X")
    container.sh(f"update-alternatives --set iptables /usr/sbin/iptables-{backend}")
    program = f"export PATH={DIRECTORY}:$PATH;"
    container.sh(f"{program} for n in $(seq 60); do iptables -w -A INPUT -s 198.51.100.$n -j DROP; done")
    flat = container.sh("iptables -S 2>/dev/null").splitlines()
    container.sh(f"printf 'apply: true\\ninterval: 0.2\\nindex: [INPUT]\\n' > {CONFIG}; systemctl start reorderd")
    wait_until(lambda: "RD-" in container.rules(backend))

    first_lines = re.search(r"(?s)```sh\n(.*?)```", (ROOT / "docs/drop-in.md").read_text())[1]
    assert re.search(r"(?m)^7 .* 198\.51\.100\.8 ", container.as_admin(first_lines))
    flat.remove("-A INPUT -s 198.51.100.7/32 -j DROP")
    container.sh(f"{program} iptables -w -C INPUT -s 198.51.100.9 -j DROP")
    assert "RD-" not in container.sh(f"{program} iptables-save; ip6tables-save; ip6tables -w -S")
    container.sh(f"{program} iptables -w -D INPUT 2")
    assert container.sh(f"{program} iptables -w -S 2>/dev/null").splitlines() == [*flat[:4], *flat[5:]]
    wait_until(lambda: "RD-" in container.rules(backend))


def test_removal_takes_them_away_and_says_so(container):
    assert DIRECTORY in container.sh("apt-get remove -q reorderd")
    container.sh("test ! -e /usr/lib/reorderd")
