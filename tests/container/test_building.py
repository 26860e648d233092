"""`make deb` in a fresh clone, and the Ansible role and the VM, which use it."""

from reorderd import __version__
from tests.container.machine import APT_INSTALL
from tests.helpers import wait_until

PACKAGE = f"reorderd/dist/reorderd_{__version__}_all.deb"
PLAY = (
    "ansible-playbook -i inventory reorderd/deploy/ansible/playbook.yml"
    """ -e '{"reorderd_switch": true, "reorderd_config": {"interval": 7, "listen": "127.0.0.1:9877"}}'"""
)


def test_a_fresh_clone_builds_a_small_package(container):
    container.clone()
    container.as_admin("make -C reorderd deb")
    assert int(container.as_admin(f"stat -c %s {PACKAGE}")) < 1_000_000
    assert container.as_admin("git -C reorderd status --porcelain") == ""
    files = container.as_admin(f"dpkg-deb -c {PACKAGE}")
    for name in ("reorderd.1.gz", "_reorderd", "reorderd.fish", "reorderd-rules.yml", "reorderd.json", "report.css"):
        assert f"/{name}\n" in f"{files}\n"


def test_lintian_finds_no_error(container):
    container.sh(f"{APT_INSTALL} lintian")
    print(container.as_admin(f"lintian --fail-on error {PACKAGE}"))


def test_the_ansible_role_installs_and_then_changes_nothing(container):
    container.sh(f"{APT_INSTALL} ansible-core")
    container.as_admin("printf '[firewalls]\\nlocalhost ansible_connection=local\\n' > inventory")
    assert "failed=0" in container.as_admin(PLAY)
    assert "reorderd_poll_interval_seconds 7.0" in container.metrics()
    assert container.sh("dpkg-query -W -f '${Version}' reorderd").startswith(f"{__version__}+g")
    assert "Switch:      on" in container.sh("reorderd status")
    assert "changed=0" in container.as_admin(PLAY)


def test_the_ansible_role_takes_a_ready_package(container):
    assert "failed=0" in container.as_admin(f"{PLAY} -e reorderd_package=$HOME/{PACKAGE}")
    assert container.sh("dpkg-query -W -f '${Version}' reorderd") == __version__
    assert "reorderd_poll_interval_seconds 7.0" in container.metrics()
    container.sh("apt-get purge -q reorderd")


def test_the_vms_provisioning_script_gives_a_saving_in_prometheus(container):
    container.sh("WITH_GRAFANA=no sh /home/admin/reorderd/vagrant/provision.sh")
    query = (
        "curl -s http://127.0.0.1:9090/api/v1/query --data-urlencode 'query=job:reorderd_saving:ratio_rate10m > 0.3'"
    )
    wait_until(lambda: '"value"' in container.sh(f"sleep 2; {query}", None), seconds=240)
    container.sh("test -e /etc/grafana/provisioning/dashboards/reorderd.yaml")
