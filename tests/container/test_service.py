"""One service's life, from installation to removal. The tests build on each other, in order."""

import json
import re

import pytest

from tests.helpers import wait_until

INSTALL = "/root/reorderd/deploy/install.sh"
CONFIG = "/etc/reorderd/reorderd.yaml"
SEND = "python3 -c \"import socket as s; u = s.socket(2, 2); [u.sendto(b'x', ('127.0.0.1', {})) for _ in range(2000)]\""


def unit(container, name):
    return container.sh(f"systemctl show reorderd --value -p {name}")


def metrics(container):
    return container.sh("curl -fsS http://127.0.0.1:9877/metrics")


def load_rules(container, backend):
    container.sh("iptables-legacy -F; iptables-nft -F")
    container.sh(f"for port in $(seq 7000 7019); do iptables-{backend} -A INPUT -p udp --dport $port -j DROP; done")


def first_rule(container, backend):
    return container.sh(f"iptables-{backend} -S INPUT 1")


def heat(container, backend, port):
    wait_until(lambda: str(port) in first_rule(container, backend), lambda: container.sh(SEND.format(port)))


def test_it_installs_as_a_ready_hardened_dry_run(container):
    assert "will be a dry run" in container.sh(INSTALL)
    assert (unit(container, "ActiveState"), unit(container, "UnitFileState")) == ("active", "enabled")
    assert unit(container, "StatusText").startswith("dry-run on nft")
    assert container.sh("curl -fsS http://127.0.0.1:9877/healthz") == "ok"
    assert container.sh("systemd-analyze verify reorderd.service") == ""
    exposure = float(re.search(r"exposure level.*: ([\d.]+)", container.sh("systemd-analyze security reorderd"))[1])
    print("exposure", exposure)
    assert exposure <= 3.0
    assert "complete -o" in container.sh("cat /usr/local/share/bash-completion/completions/reorderd")


def test_another_user_cannot_control_it(container):
    nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    for command in ("pause", "resume", "restore", "apply"):
        assert "sudo" in container.sh(f"{nobody} reorderd {command}", 3)
    assert "Permission denied" in container.sh(f"{nobody} flock /run/xtables.lock true || true")


def test_a_reload_refuses_a_bad_config_and_takes_a_good_one(container):
    pid = unit(container, "MainPID")
    container.sh(f"echo 'aply: true' > {CONFIG}; systemctl reload reorderd", 1)
    container.sh(f"printf 'apply: true\\ninterval: 0.2\\n' > {CONFIG}; systemctl reload reorderd")
    wait_until(lambda: 'mode="apply"' in metrics(container))
    assert unit(container, "MainPID") == pid


@pytest.mark.parametrize("backend", ["nft", "legacy"])
def test_it_commits_and_journals_with_fields(container, backend):
    container.sh("systemctl stop reorderd")
    load_rules(container, backend)
    container.sh("rm -f /var/lib/reorderd/state.json /run/xtables.lock; systemctl start reorderd")
    heat(container, backend, 7019)
    entries = f"journalctl -o json _PID={unit(container, 'MainPID')} REORDERD_EVENT=move"
    entry = json.loads(wait_until(lambda: container.sh(entries)).splitlines()[0])
    assert (entry["REORDERD_CHAIN"], entry["REORDERD_OLD"], entry["REORDERD_NEW"]) == ("INPUT", "20", "1")


def test_it_takes_the_hosts_real_xtables_lock(container):
    assert "reorderd_lock_timeouts_total 0.0" in metrics(container)
    container.sh("flock /run/xtables.lock sleep 4")
    wait_until(lambda: "reorderd_lock_timeouts_total 0.0" not in metrics(container))


def test_the_watchdog_restarts_a_stuck_daemon(container):
    container.sh(
        "mkdir -p /run/systemd/system/reorderd.service.d; cd /run/systemd/system/reorderd.service.d;"
        "printf '[Service]\\nWatchdogSec=3\\nRestartSec=1\\n' > quick.conf;"
        "systemctl daemon-reload; systemctl restart reorderd; sleep 5"
    )
    assert unit(container, "NRestarts") == "0"
    container.sh(f"kill -STOP {unit(container, 'MainPID')}")
    wait_until(lambda: (unit(container, "NRestarts"), unit(container, "ActiveState")) == ("1", "active"))
    container.sh("rm -r /run/systemd/system/reorderd.service.d; systemctl daemon-reload; systemctl restart reorderd")


def test_an_upgrade_keeps_the_config_and_a_broken_one_is_rolled_back(container):
    config = container.sh(f"cat {CONFIG}")
    container.sh("sed -i 's/^__version__.*/__version__ = \"99.0\"/' /root/reorderd/reorderd/__init__.py")
    assert "Kept your" in container.sh(INSTALL)
    assert 'version="99.0"' in metrics(container)
    container.sh(
        "cp -R /root/reorderd /root/broken; echo 'raise SystemExit(3)' > /root/broken/reorderd/service/loop/daemon.py"
    )
    assert "the old one is back" in container.sh("/root/broken/deploy/install.sh", 1)
    assert (unit(container, "ActiveState"), container.sh(f"cat {CONFIG}")) == ("active", config)
    assert container.sh("ls -d /opt/reorderd/release-* | wc -l") == "1"
    heat(container, "legacy", 7010)


def test_removal_offers_to_restore(container):
    assert "--restore or --no-restore" in container.sh(f"{INSTALL} uninstall", 1)
    assert "original order" in container.sh(f"{INSTALL} uninstall --restore")
    assert "7000" in first_rule(container, "legacy")
    assert container.sh("find /opt /usr/local /etc/systemd -name '*reorderd*'") == ""
    container.sh(f"test -e {CONFIG}; {INSTALL} uninstall --purge; test ! -e /etc/reorderd -a ! -e /var/lib/reorderd")


def test_the_ansible_role_installs_and_then_changes_nothing(container):
    container.sh(
        "cd /root/reorderd; git init -q; git add -A;"
        "git -c user.name=test -c user.email=test@localhost commit -qm test;"
        "printf '[firewalls]\\nlocalhost ansible_connection=local\\n' > /root/inventory"
    )
    play = "ansible-playbook -i /root/inventory /root/reorderd/deploy/ansible/playbook.yml"
    play += """ -e '{"reorderd_config": {"interval": 7, "listen": "127.0.0.1:9877"}}'"""
    assert "failed=0" in container.sh(play)
    assert "reorderd_poll_interval_seconds 7.0" in metrics(container)
    assert "changed=0" in container.sh(play)
    container.sh(f"{INSTALL} uninstall --purge")


def test_the_vms_provisioning_script_gives_a_saving_in_prometheus(container):
    container.sh("iptables-legacy -F; WITH_GRAFANA=no sh /root/reorderd/vagrant/provision.sh")
    query = (
        "curl -s http://127.0.0.1:9090/api/v1/query --data-urlencode 'query=job:reorderd_saving:ratio_rate10m > 0.3'"
    )
    wait_until(lambda: '"value"' in container.sh(f"sleep 2; {query}", None), seconds=180)
    container.sh("test -e /etc/grafana/provisioning/dashboards/reorderd.yaml")
