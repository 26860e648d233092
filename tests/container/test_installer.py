"""The other ways to install: deploy/install.sh, pip, and the package over release e8691a5's installer."""

import platform
import shutil
import subprocess
import sys
import tomllib

import pytest

from reorderd import __version__
from tests.container.machine import APT_INSTALL, CONFIG, RELEASES, booted
from tests.helpers import ROOT, cannot_run, wait_until
from tests.kernel.host import run

CLONE = "/home/admin/reorderd"
INSTALLER = f"{CLONE}/deploy/install.sh"
INSTALL_PACKAGE = f"{APT_INSTALL} /mnt/reorderd_*_all.deb"
APPLYING = f"printf 'apply: true\\ninterval: 0.2\\n' > {CONFIG}; systemctl restart reorderd"
INSTALLERS_FILES = "find /opt /usr/local -name '*reorderd*'; find /etc/systemd -lname '/usr/local/*'"


def fetch_wheels(container, pyproject):
    needs = tomllib.loads(pyproject)["project"]["dependencies"]
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--use-pep517"]
    run(*pip, "--wheel-dir", container.inbox / "wheels", *needs, "systemd-python", "setuptools", timeout=900)


@pytest.fixture(scope="module")
def container():
    """Of this machine's release, since the container has no network and this machine's pip fetches its wheels."""
    codename = platform.freedesktop_os_release().get("VERSION_CODENAME")
    systems = [system for system, name in RELEASES.items() if name == codename]
    if not systems:
        cannot_run("this needs Debian 12 or 13")
    with booted(systems[0]) as container:
        container.clone()
        fetch_wheels(container, (ROOT / "pyproject.toml").read_text())
        container.sh("printf '[global]\\nno-index = yes\\nfind-links = /mnt/wheels\\n' > /etc/pip.conf")
        yield container


def test_the_installer_starts_a_dry_run(container):
    assert "will be a dry run" in container.sh(INSTALLER)
    assert (container.unit("ActiveState"), container.unit("UnitFileState")) == ("active", "enabled")
    assert "/usr/local/bin/reorderd" in container.unit("ExecStart")
    assert "complete -o" in container.sh("cat /usr/local/share/bash-completion/completions/reorderd")


def test_its_upgrade_keeps_the_config_and_a_broken_one_is_rolled_back(container):
    container.load_rules("legacy")
    container.sh(APPLYING)
    config = container.sh(f"cat {CONFIG}")
    container.sh(f"cp -R {CLONE} /root/next; echo '__version__ = \"99.0\"' > /root/next/reorderd/__init__.py")
    assert "Kept your" in container.sh("/root/next/deploy/install.sh")
    assert 'version="99.0"' in container.metrics()
    container.sh("echo 'raise SystemExit(3)' > /root/next/reorderd/service/loop/daemon.py")
    assert "the old one is back" in container.sh("/root/next/deploy/install.sh", 1)
    assert (container.unit("ActiveState"), container.sh(f"cat {CONFIG}")) == ("active", config)
    assert container.sh("ls -d /opt/reorderd/release-* | wc -l") == "1"
    container.heat("legacy", 7010)


def test_it_offers_the_switch_and_flattens_what_netfilter_persistent_saves(container):
    container.sh(f"DEBIAN_FRONTEND=noninteractive {APT_INSTALL} iptables-persistent")
    container.sh("for tool in iptables ip6tables; do update-alternatives --set $tool /usr/sbin/$tool-legacy; done")
    container.sh("for n in $(seq 60); do iptables -A OUTPUT -d 198.51.100.$n -j DROP; done")
    container.sh(f"echo 'index: [OUTPUT]' >> {CONFIG}; systemctl reload reorderd")
    wait_until(lambda: "RD-" in container.rules("legacy"))
    saved = container.sh("netfilter-persistent save; cat /etc/iptables/rules.v4")
    assert ("RD-" in saved, saved.count("-A OUTPUT")) == (False, 60)
    container.sh("for t in iptables ip6tables; do update-alternatives --set $t /usr/sbin/$t-reorderd-legacy; done")
    container.sh(INSTALLER)
    assert "Switch:      on" in container.sh("reorderd status")
    container.sh("iptables -D OUTPUT -d 198.51.100.30 -j DROP")


def test_its_removal_offers_to_restore(container):
    assert "--restore or --no-restore" in container.sh(f"{INSTALLER} uninstall", 1)
    assert "original order" in container.sh(f"{INSTALLER} --uninstall --restore")
    assert "7000" in container.sh("iptables-legacy -S INPUT 1")
    assert container.sh("readlink /etc/alternatives/iptables") == "/usr/sbin/iptables-legacy"
    container.sh("/opt/reorderd/bin/iptables -D OUTPUT -d 198.51.100.31 -j DROP; netfilter-persistent save")
    container.sh(f"test -e {CONFIG}; {INSTALLER} uninstall --purge; test ! -e /etc/reorderd -a ! -e /var/lib/reorderd")
    assert container.sh(INSTALLERS_FILES) == ""
    container.sh("iptables -F OUTPUT; update-alternatives --auto iptables; update-alternatives --auto ip6tables")


def test_a_wheel_and_a_git_url_install_and_run(container):
    container.as_admin("python3 -m venv venv; venv/bin/pip wheel -q --no-deps ./origin")
    container.sh("iptables-legacy-save -c > /tmp/fw.rules")
    for source in ("./reorderd-*.whl", f"git+file://{CLONE}"):
        container.as_admin(f"venv/bin/pip uninstall -qy reorderd; venv/bin/pip install -q {source}")
        assert __version__ in container.as_admin("venv/bin/reorderd --version")
        container.as_admin("venv/bin/reorderd plan /tmp/fw.rules --html plan.html; grep -q '<style' plan.html")


@pytest.fixture(scope="module")
def released(container, package):
    """Puts release e8691a5's installation in place, each time from a copy of what its installer made."""
    archive = ["git", "-C", ROOT, "archive", "-o", container.inbox / "release.tar", "e8691a5"]
    if subprocess.run(archive, capture_output=True).returncode:
        cannot_run("this needs a clone whose history has e8691a5")
    fetch_wheels(container, run("git", "-C", ROOT, "show", "e8691a5:pyproject.toml"))
    shutil.copy(package, container.inbox)
    container.sh("mkdir /root/release; cd /root/release; tar -xf /mnt/release.tar; deploy/install.sh")
    container.sh("tar -C / -cf /root/installed.tar opt/reorderd usr/local etc/reorderd")

    def install():
        container.sh(f"{INSTALLER} uninstall --no-restore --purge; tar -C / -xf /root/installed.tar")
        container.load_rules("nft")
        container.sh("systemctl daemon-reload; systemctl enable --now reorderd")
        assert 'version="0.1.0"' in container.metrics()

    return install


def test_the_package_takes_over_a_daemon_that_applies(container, released):
    released()
    original = container.rules("nft")
    container.sh(APPLYING)
    container.heat("nft", 7019)
    config, reordered = container.sh(f"cat {CONFIG}"), container.rules("nft")
    assert "took over" in container.sh(INSTALL_PACKAGE)
    assert (container.sh(f"cat {CONFIG}"), container.rules("nft")) == (config, reordered)
    assert container.sh("ls /etc/reorderd") == "reorderd.yaml"
    assert container.sh(INSTALLERS_FILES) == ""
    assert container.sh("command -v reorderd") == "/usr/bin/reorderd"
    assert (container.unit("ActiveState"), container.unit("UnitFileState")) == ("active", "enabled")
    assert f'version="{__version__}"' in container.metrics()
    container.heat("nft", 7010)
    assert "would hide it" in container.sh(INSTALLER, 1)
    container.sh(f"{INSTALLER} uninstall --restore; test ! -e /usr/bin/reorderd")
    assert container.rules("nft") == original


def test_a_daemon_that_was_turned_off_stays_off(container, released):
    container.sh("dpkg --purge reorderd")
    released()
    container.sh(f"{APPLYING}; systemctl disable --now reorderd")
    container.sh(INSTALL_PACKAGE)
    assert (container.unit("ActiveState"), container.unit("UnitFileState")) == ("inactive", "disabled")


def test_an_unedited_config_is_renewed_and_changes_to_the_unit_go_on_working(container, released):
    released()
    container.sh(
        "mkdir /etc/systemd/system/reorderd.service.d; cd /etc/systemd/system/reorderd.service.d;"
        "printf '[Service]\\nExecStart=\\nExecStart=/usr/local/bin/reorderd run --apply\\n' > apply.conf;"
        "systemctl daemon-reload; systemctl restart reorderd"
    )
    container.sh(INSTALL_PACKAGE)
    container.sh(f"cmp {CONFIG} {CLONE}/deploy/reorderd.yaml")
    assert f'mode="apply",version="{__version__}"' in container.metrics()
    container.sh("apt-get purge -q reorderd")
    assert container.sh(INSTALLERS_FILES) == ""


def test_the_package_takes_over_the_installers_switch_and_drop_ins(container, package):
    container.sh(f"rm -r /etc/systemd/system/reorderd.service.d; {INSTALLER}")
    container.sh("update-alternatives --set iptables /usr/sbin/iptables-reorderd-nft")
    container.sh(f"echo PATH=/opt/reorderd/bin > /etc/default/program; {INSTALL_PACKAGE}")
    assert container.sh("readlink /etc/alternatives/iptables") == "/usr/sbin/iptables-reorderd-nft"
    assert "/opt" not in container.sh("cat /usr/sbin/iptables")
    container.sh("/opt/reorderd/bin/iptables -S; rm /etc/default/program; apt-get purge -q reorderd; iptables -S")
    assert container.sh(INSTALLERS_FILES) == ""
