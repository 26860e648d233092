"""The package's life under systemd, from installation to purge."""

import json
import re
import shutil

import pytest

from reorderd import __version__
from tests.container.machine import APT_INSTALL, CONFIG
from tests.helpers import wait_until

INSTALL = f"{APT_INSTALL} /mnt/reorderd_*_all.deb"
LEFTOVERS = "find /etc /opt /usr /var/lib/reorderd -name '*reorderd*' 2>/dev/null || true"


def test_it_installs_as_a_ready_hardened_dry_run(container, package):
    shutil.copy(package, container.inbox)
    assert "will be a dry run" in container.sh(INSTALL)
    assert (container.unit("ActiveState"), container.unit("UnitFileState")) == ("active", "enabled")
    assert container.unit("StatusText").startswith("dry-run on nft")
    assert container.sh("curl -fsS http://127.0.0.1:9877/healthz") == "ok"
    assert f'version="{__version__}"' in container.metrics()
    assert container.sh("systemd-analyze verify reorderd.service") == ""
    exposure = float(re.search(r"exposure level.*: ([\d.]+)", container.sh("systemd-analyze security reorderd"))[1])
    print("exposure", exposure)
    assert exposure <= 3.0
    container.sh(f"cmp {CONFIG} /usr/share/reorderd/reorderd.yaml")


def test_its_completion_completes(container):
    completed = container.as_admin(
        ". /usr/share/bash-completion/completions/reorderd;"
        "COMP_WORDS=(reorderd rest); COMP_CWORD=1; _reorderd_completion reorderd; echo $COMPREPLY"
    )
    assert completed == "restore"


def test_another_user_cannot_control_it(container):
    nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    for command in ("pause", "resume", "restore", "apply"):
        assert "sudo" in container.sh(f"{nobody} reorderd {command}", 3)
    assert "Permission denied" in container.sh(f"{nobody} flock /run/xtables.lock true || true")


def test_a_reload_refuses_a_bad_config_and_takes_a_good_one(container):
    pid = container.unit("MainPID")
    container.sh(f"echo 'aply: true' > {CONFIG}; systemctl reload reorderd", 1)
    container.sh(f"printf 'apply: true\\ninterval: 0.2\\n' > {CONFIG}; systemctl reload reorderd")
    wait_until(lambda: 'mode="apply"' in container.metrics())
    assert container.unit("MainPID") == pid


@pytest.mark.parametrize("backend", ["nft", "legacy"])
def test_it_commits_and_journals_with_fields(container, backend):
    container.sh("systemctl stop reorderd")
    container.load_rules(backend)
    container.sh("rm -f /var/lib/reorderd/state.json /run/xtables.lock; systemctl start reorderd")
    container.heat(backend, 7019)
    entries = f"journalctl -o json _PID={container.unit('MainPID')} REORDERD_EVENT=move"
    entry = json.loads(wait_until(lambda: container.sh(entries)).splitlines()[0])
    assert (entry["REORDERD_CHAIN"], entry["REORDERD_OLD"], entry["REORDERD_NEW"]) == ("INPUT", "20", "1")


def test_its_first_commit_to_a_chain_waits_for_a_drop_in_of_any_user(container):
    """The unit hides other processes from the daemon. This stands for a drop-in that has just looked for a mark."""
    passer_by = 'trap "" URG; printf iptables >/proc/self/comm; sleep 100; :'
    container.sh(f"systemd-run --unit passer --uid admin sh -c '{passer_by}'")
    container.sh("for port in $(seq 7100 7119); do iptables-legacy -w -A OUTPUT -p udp --dport $port -j ACCEPT; done")
    named = f"process {container.sh('systemctl show passer --value -p MainPID')},"
    wait_until(lambda: named in container.sh("journalctl -u reorderd; reorderd status"), lambda: container.send(7119))
    assert "7100" in container.sh("iptables-legacy -w -S OUTPUT 1")
    container.sh("systemctl stop passer")
    wait_until(lambda: "7119" in container.sh("iptables-legacy -w -S OUTPUT 1"), lambda: container.send(7119))
    container.sh("iptables-legacy -w -F OUTPUT; systemctl restart reorderd")


def test_it_takes_the_hosts_real_xtables_lock(container):
    assert "reorderd_lock_timeouts_total 0.0" in container.metrics()
    container.sh("flock /run/xtables.lock sleep 4")
    wait_until(lambda: "reorderd_lock_timeouts_total 0.0" not in container.metrics())


def test_the_watchdog_restarts_a_stuck_daemon(container):
    container.sh(
        "mkdir -p /run/systemd/system/reorderd.service.d; cd /run/systemd/system/reorderd.service.d;"
        "printf '[Service]\\nWatchdogSec=3\\nRestartSec=1\\n' > quick.conf;"
        "systemctl daemon-reload; systemctl restart reorderd; sleep 5"
    )
    assert container.unit("NRestarts") == "0"
    container.sh(f"kill -STOP {container.unit('MainPID')}")
    wait_until(lambda: (container.unit("NRestarts"), container.unit("ActiveState")) == ("1", "active"))
    container.sh("rm -r /run/systemd/system/reorderd.service.d; systemctl daemon-reload; systemctl restart reorderd")


def test_an_upgrade_keeps_the_config_and_goes_on_applying(container):
    config = container.sh(f"cat {CONFIG}")
    assert "will commit its moves" in container.upgrade_to("98")
    assert 'version="98"' in container.metrics()
    assert container.sh(f"cat {CONFIG}") == config
    container.heat("legacy", 7010)


def test_an_upgrade_leaves_a_stopped_daemon_stopped(container):
    container.sh("systemctl stop reorderd")
    container.upgrade_to("99")
    assert container.unit("ActiveState") == "inactive"
    container.sh("systemctl start reorderd")


def test_removal_leaves_the_rules_and_tells_the_way_back(container):
    container.sh("reorderd pause")
    rules = container.rules("legacy")
    said = container.sh("apt-get remove -q reorderd")
    assert "flat, original order" in said
    assert "reorderd restore" in said
    assert (container.rules("legacy"), container.unit("ActiveState")) == (rules, "inactive")
    container.sh(f"test -e {CONFIG}; test ! -e /usr/lib/python3/dist-packages/reorderd")


def test_installing_it_again_starts_it_with_the_kept_config(container):
    container.sh(INSTALL)
    assert container.unit("StatusText").startswith("apply on legacy")


def test_the_way_back_outlasts_a_purge(container):
    rules = container.rules("legacy")
    assert "kept /var/lib/reorderd" in container.sh("apt-get purge -q reorderd")
    assert container.rules("legacy") == rules
    assert container.sh(LEFTOVERS) == "/var/lib/reorderd"
    assert "will be a dry run" in container.sh(INSTALL)
    container.sh("reorderd restore")
    restored = container.rules("legacy")
    container.load_rules("legacy")
    assert rules != restored == container.rules("legacy")


def test_purging_a_mere_dry_run_leaves_nothing(container):
    container.sh("systemctl stop reorderd; rm -r /var/lib/reorderd; systemctl start reorderd")
    container.sh("reorderd resume; reorderd pause; apt-get purge -q reorderd")
    assert container.sh(LEFTOVERS) == ""
