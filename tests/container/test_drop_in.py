"""The drop-ins as a new user meets them, from the Debian package."""

import re
import shutil

import pytest

from reorderd.dropin import TOOLS
from tests.container.machine import APT_INSTALL, CONFIG
from tests.helpers import ROOT, wait_until

DIRECTORY = "/usr/lib/reorderd/bin"


def test_the_package_brings_them_and_leaves_the_systems_own(container, package):
    shutil.copy(package, container.inbox)
    container.sh(f"{APT_INSTALL} /mnt/reorderd_*_all.deb")
    assert container.as_admin("reorderd drop-ins") == DIRECTORY
    assert set(container.sh(f"ls {DIRECTORY}").split()) == set(TOOLS)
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


def test_removal_is_refused_while_an_index_cannot_be_put_back(container):
    guard_chain = re.search(r"-N (RD-\w+)", container.rules("legacy"))[1]
    container.sh(f"reorderd pause; iptables -N mine; iptables -A mine -j {guard_chain}")
    assert "REORDERD_KEEP_RULES=1" in container.sh("apt-get remove -q reorderd", 100)
    assert container.unit("ActiveState") == "active"
    container.sh("iptables -F mine; iptables -X mine")


def test_after_removal_a_program_that_was_given_them_still_bans_and_unbans(container):
    flat = container.sh(f"{DIRECTORY}/iptables -S 2>/dev/null")
    container.sh(f"echo 'aply: true' >> {CONFIG}; echo PATH={DIRECTORY} > /etc/default/program")
    assert DIRECTORY in container.sh("apt-get remove -q reorderd")
    assert container.rules("legacy") == flat
    container.sh(f"{DIRECTORY}/iptables -D INPUT -s 198.51.100.9 -j DROP")
    assert "kept the links" in container.sh("apt-get purge -q reorderd")
    container.sh(f"{DIRECTORY}/iptables -I INPUT -s 198.51.100.9 -j DROP")
    assert "198.51.100.9" in container.sh("iptables-legacy -S INPUT 1")


def test_a_new_installation_replaces_the_links_and_a_purge_leaves_none_that_nobody_needs(container):
    container.sh(f"rm /etc/default/program; {APT_INSTALL} /mnt/reorderd_*_all.deb")
    container.sh(f"test ! -L {DIRECTORY}/iptables; test -L /usr/sbin/iptables-legacy")
    container.sh("apt-get purge -q reorderd; test ! -e /usr/lib/reorderd")
