"""With the switch on and no setting of their own, real programs work on indexed chains.

Each story goes through a restart of the container, an upgrade and a removal. ufw and netfilter-persistent cannot be
installed together, so they have a story each.
"""

import json
import re
import shutil

import pytest

from tests.container.machine import APT_INSTALL, CONFIG, booted
from tests.helpers import wait_until

SYSTEMS = [(system, backend) for system in ("debian12", "debian13") for backend in ("nft", "legacy")]
INSTALL = f"DEBIAN_FRONTEND=noninteractive {APT_INSTALL}"
# Not in the order of their addresses, so that an index has another order than the administrator.
LISTED = [f"127.2.0.{number * 37 % 64 + 1}" for number in range(64)]
BANNED = [f"127.3.0.{number}" for number in range(1, 65)]
RULES = {
    "iptables": [f"-A INPUT -s {address}/32 -j DROP" for address in LISTED],
    "ip6tables": [f"-A INPUT -s 2001:db8::{address.split('.')[3]}/128 -j DROP" for address in LISTED],
}
FILES = {"iptables": "/etc/iptables/rules.v4", "ip6tables": "/etc/iptables/rules.v6"}
SETTINGS = """
apply: true
interval: 0.2
allow_state_reset: true
index: [{lists}, "f2b-*"]
drop_in: [{lists}, "f2b-*"]
"""
JAIL = """
[DEFAULT]
banaction = iptables-multiport
ignoreself = false
[sshd]
backend = polling
logpath = /var/log/dpkg.log
protocol = udp
port = 7000
bantime = 1d
"""
ARRIVALS = """
import socket, sys
with socket.socket(2, 2) as sink:
    sink.bind(("127.0.0.1", 7000))
    sink.settimeout(0.01)
    for source in sys.argv[1:]:
        with socket.socket(2, 2) as sender:
            sender.bind((source, 0))
            sender.sendto(b"x", ("127.0.0.1", 7000))
        try:
            print(sink.recvfrom(1)[1][0])
        except TimeoutError:
            pass
"""


class Router:
    """A container with the package, on one back end."""

    def __init__(self, container, backend, package, lists):
        self.container, self.sh, self.backend = container, container.sh, backend
        shutil.copy(package, container.inbox)
        for name, text in {"config": SETTINGS.format(lists=lists), "jail": JAIL, "arrivals.py": ARRIVALS}.items():
            (container.inbox / name).write_text(text)
        for tool in RULES:
            self.sh(f"update-alternatives --set {tool} /usr/sbin/{tool}-{backend}")
        self.sh(f"{INSTALL} /mnt/{package.name}; cp /mnt/config {CONFIG}; systemctl restart reorderd")

    def switch_on(self):
        assert "Switch:      off" in self.sh("reorderd status")
        for tool in RULES:
            self.sh(f"update-alternatives --set {tool} /usr/sbin/{tool}-reorderd-{self.backend}")

    def wait_for_index(self, chain, tool="iptables"):
        wait_until(lambda: " RD-" in self.sh(f"{tool}-{self.backend} -w -S {chain}", None), seconds=90)

    def let_in(self, addresses):
        return self.sh(f"python3 /mnt/arrivals.py {' '.join(addresses)}").split()

    def saved(self, tool):
        return re.findall(r"(?m)^(?:-A|:RD-).*", self.sh(f"cat {FILES[tool]}"))

    def assert_the_switch_is_on(self):
        report = json.loads(self.sh("reorderd status --json"))
        assert report["switch"] == {"on": True, "iptables": self.backend, "ip6tables": self.backend}
        assert report["backend"] == self.backend

    def remove_reorderd(self):
        said = self.sh("apt-get remove -q reorderd")
        for tool in RULES:
            assert self.sh(f"readlink /etc/alternatives/{tool}") == f"/usr/sbin/{tool}-{self.backend}"
            assert "RD-" not in self.sh(f"{tool}-save")
        return said


@pytest.fixture(scope="class", params=SYSTEMS, ids="-".join)
def router(request, package):
    system, backend = request.param
    with booted(system) as container:
        yield Router(container, backend, package, request.cls.lists)


def ansible(router, address, state):
    """Returns whether the module reports a change."""
    task = f"-m ansible.builtin.iptables -a 'chain=INPUT source={address} jump=DROP state={state}'"
    return '"changed": true' in router.sh(f"ansible localhost -c local {task} 2>&1 | cat")


class TestNetfilterPersistent:
    lists = "INPUT"

    def test_without_the_switch_it_saves_flat_rules_and_the_same_twice(self, router):
        router.sh(f"{INSTALL} iptables-persistent ansible-core")
        for tool, rules in RULES.items():
            router.sh(f"printf '%s\\n' '*filter' '{chr(10).join(rules)}' COMMIT | {tool}-restore")
            router.wait_for_index("INPUT", tool)
        show = "netfilter-persistent save; stat -c %a /etc/iptables/*; ls -A /etc/iptables; cat /etc/iptables/*"
        first, second = (re.sub(r"\[\d+:\d+\]| on \w{3} .*", "", router.sh(show)) for _ in range(2))
        assert first == second
        assert first.startswith("640\n640\nrules.v4\nrules.v6\n#")
        assert {tool: router.saved(tool) for tool in RULES} == RULES

    @pytest.mark.parametrize("switch", ["off", "on"])
    def test_a_complete_file_stays_if_flattening_fails(self, router, switch):
        if switch == "on":
            router.switch_on()
        module = "/usr/lib/python3/dist-packages/reorderd/dropin"
        said = router.sh(f"mv {module} /root; netfilter-persistent save || echo non-zero; mv /root/dropin {module}")
        assert "could not flatten" in said
        assert "non-zero" in said
        assert sum(line.endswith("-j DROP") for line in router.saved("iptables")) == len(LISTED)

    def test_restore_names_the_file_and_its_command_flattens_it(self, router):
        advice = re.findall(r"run: (sudo reorderd save .*)", router.sh("reorderd restore"))
        assert [command.split()[-1] for command in advice] == list(FILES.values())
        for tool, command in zip(RULES, advice, strict=True):
            router.sh(command)
            assert sorted(router.saved(tool)) == sorted(RULES[tool])
        assert "WARNING" not in router.sh("reorderd restore; reorderd resume")
        router.wait_for_index("INPUT")
        router.sh("netfilter-persistent save")
        assert {tool: router.saved(tool) for tool in RULES} == RULES

    def test_a_user_with_only_net_admin_works_on_other_chains_and_changes_no_indexed_one(self, router):
        if router.backend == "legacy":
            router.sh("chmod 644 /run/xtables.lock")
        caps = "+net_admin,+net_raw"
        user = f"setpriv --reuid admin --regid admin --clear-groups --inh-caps {caps} --ambient-caps {caps}"
        for words in ("-N mine", "-A mine -j DROP", "-S mine", "-D mine 1", "-F mine", "-X mine"):
            router.sh(f"{user} iptables -w {words}")
        router.sh(f"{user} iptables -w -D INPUT 2", 4)
        assert router.let_in(LISTED) == []

    def test_iptables_apply_goes_back_to_the_flat_rules(self, router):
        router.sh("printf '*filter\\n-A INPUT -j ACCEPT\\nCOMMIT\\n' > /root/open")
        assert "Reverting" in router.sh("iptables-apply -t 1 /root/open", None)
        assert router.sh("iptables -S INPUT 2>/dev/null").splitlines()[1:] == RULES["iptables"]
        router.wait_for_index("INPUT")
        router.sh(f"printf '#!/bin/sh\\niptables -D INPUT -s {LISTED[0]} -j DROP' > /root/run; chmod +x /root/run")
        router.sh("echo y | iptables-apply -w /root/kept -c /root/run")
        assert re.findall(r"(?m)^(?:-A|:RD-).*", router.sh("cat /root/kept")) == RULES["iptables"][1:]

    def test_ansible_finds_hidden_rules(self, router):
        router.wait_for_index("INPUT")
        assert not ansible(router, LISTED[1], "present")
        assert ansible(router, LISTED[1], "absent")
        assert router.let_in(LISTED) == LISTED[:2]

    def test_a_restart_loads_the_file_with_a_hand_edit(self, router):
        router.sh(f"netfilter-persistent save; sed -i 's|{LISTED[2]}/32|127.4.0.1/32|' {FILES['iptables']}")
        router.container.reboot()
        assert router.sh("systemctl is-active netfilter-persistent") == "active"
        router.wait_for_index("INPUT")
        router.wait_for_index("INPUT", "ip6tables")
        router.assert_the_switch_is_on()
        assert router.let_in([*LISTED, "127.4.0.1"]) == LISTED[:3]

    def test_an_upgrade_keeps_the_switch(self, router):
        router.container.upgrade_to("99")
        router.assert_the_switch_is_on()
        assert ansible(router, LISTED[3], "absent")
        assert router.let_in(LISTED) == LISTED[:4]

    def test_removal_puts_the_chains_back_and_names_a_file_with_an_index(self, router):
        flat = router.sh("iptables -S 2>/dev/null")
        router.sh(f"iptables-{router.backend}-save > {FILES['iptables']}")
        said = router.remove_reorderd()
        assert f"{FILES['iptables']} still holds an index" in said
        assert f"{FILES['ip6tables']} still" not in said
        assert router.sh("iptables -S 2>/dev/null") == flat
        assert ansible(router, LISTED[4], "absent")
        router.sh(re.search(r"live rules: (.*)", said)[1])
        router.container.reboot()
        assert "RD-" not in router.sh("iptables-save")
        assert router.let_in(LISTED) == LISTED[:5]


class TestUfwAndFail2ban:
    lists = '"ufw*-user-input"'

    def lift(self, router, number):
        """Lift one more of ufw's bans and of fail2ban's, and see that just those are lifted."""
        router.sh(f"ufw delete deny from {LISTED[number]}; fail2ban-client set sshd unbanip {BANNED[number]}")
        wait_until(lambda: router.let_in(LISTED + BANNED) == LISTED[: number + 1] + BANNED[: number + 1])
        assert " ERROR " not in router.sh("cat /var/log/fail2ban.log")

    def wait_for_indexes(self, router):
        wait_until(lambda: router.sh("iptables -S f2b-sshd", None).count("REJECT") > len(BANNED) - 5, seconds=90)
        for chain in ("ufw-user-input", "f2b-sshd"):
            router.wait_for_index(chain)

    def test_they_lift_hidden_bans(self, router):
        router.switch_on()
        router.sh(f"{INSTALL} ufw fail2ban; cp /mnt/jail /etc/fail2ban/jail.local")
        # The test's senders are on loopback, and a container may set neither modules nor all sysctls.
        router.sh("sed -i '/before-input -i lo -j ACCEPT/d' /etc/ufw/before.rules; : > /etc/ufw/sysctl.conf")
        stored = "".join(
            f"### tuple ### deny any any 0.0.0.0/0 any {address} in\\n-A ufw-user-input -s {address} -j DROP\\n\\n"
            for address in LISTED
        )
        router.sh(f"sed -i 's|^### RULES ###|&\\n\\n{stored}|' /etc/ufw/user.rules")
        router.sh("ufw allow 7000/udp; ufw --force enable; systemctl restart fail2ban")
        wait_until(lambda: "pong" in router.sh("fail2ban-client ping", None))
        router.sh(f"fail2ban-client set sshd banip {' '.join(BANNED)}")
        self.wait_for_indexes(router)
        self.lift(router, 0)

    def test_they_reload_and_stop_whole(self, router):
        self.wait_for_indexes(router)
        router.sh("systemctl stop fail2ban; ufw reload")
        assert "f2b" not in router.sh("iptables-save")
        assert "-P INPUT DROP" in router.sh("iptables -S INPUT")
        assert "RD-" not in router.sh("ufw show raw")
        router.sh("systemctl start fail2ban")
        self.wait_for_indexes(router)
        self.lift(router, 1)

    def test_after_a_restart(self, router):
        router.container.reboot()
        assert router.sh("systemctl is-active ufw fail2ban").split() == ["active"] * 2, router.sh("journalctl -bu ufw")
        self.wait_for_indexes(router)
        router.assert_the_switch_is_on()
        self.lift(router, 2)

    def test_after_an_upgrade(self, router):
        router.container.upgrade_to("99")
        self.wait_for_indexes(router)
        router.assert_the_switch_is_on()
        self.lift(router, 3)

    def test_after_a_removal(self, router):
        self.wait_for_indexes(router)
        router.remove_reorderd()
        self.lift(router, 4)
        router.sh("fail2ban-client set sshd banip 127.4.0.1; ufw insert 1 deny from 127.4.0.2")
        wait_until(lambda: router.let_in(["127.4.0.1", "127.4.0.2", "127.4.0.3"]) == ["127.4.0.3"])
