"""Unattended upgrades from the packages of earlier releases, with an edited config and a live index."""

import shutil

import pytest

from reorderd import __version__
from tests.container.machine import APT_INSTALL, CONFIG
from tests.helpers import wait_until

SETTINGS = "s/^apply: false/apply: true\\ninterval: 0.2\\nindex: [INPUT]/"


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_an_upgrade_asks_nothing_and_keeps_the_config_and_the_order(container, package, released_packages, version):
    old = f"/mnt/{released_packages[version].name}"
    for each in (package, released_packages[version]):
        shutil.copy(each, container.inbox)
    container.sh(
        "iptables -F; iptables -X; for n in $(seq 60 -1 1); do iptables -A INPUT -s 198.51.100.$n -j DROP; done"
    )
    flat = container.rules("nft")
    container.sh(f"{APT_INSTALL} {old}; sed -i '{SETTINGS}' {CONFIG}; systemctl restart reorderd")
    wait_until(lambda: "RD-" in container.rules("nft"))
    config = container.sh(f"cat {CONFIG}")
    if version == "0.3.0":
        container.sh("reorderd drop-ins /root/old")

    container.sh(f"{APT_INSTALL} /mnt/{package.name}")
    assert (container.sh(f"cat {CONFIG}"), container.sh("ls /etc/reorderd")) == (config, "reorderd.yaml")
    assert f'mode="apply",version="{__version__}"' in container.metrics()
    assert container.sh("readlink /etc/alternatives/iptables") == "/usr/sbin/iptables-nft"
    container.sh("update-alternatives --set iptables /usr/sbin/iptables-reorderd-nft")
    assert container.sh("iptables -S") == flat

    if version == "0.3.0":
        container.sh("/root/old/iptables -D INPUT -s 198.51.100.30 -j DROP; /root/old/iptables -A INPUT -j ACCEPT")
        assert container.sh("/root/old/iptables -S") == container.sh("iptables -S") != flat
        going_back = f"{APT_INSTALL} --allow-downgrades -o Dpkg::Options::=--force-confold {old}"
        assert "has no switch" in container.sh(going_back)
        assert "RD-" in container.sh("iptables -S")
    container.sh("apt-get purge -q reorderd; test ! -e /etc/reorderd; rm -r /var/lib/reorderd")
