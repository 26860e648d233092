import pytest

from reorderd.rules.deleters import chain_keeper, rule_keeper
from tests.helpers import meanings


@pytest.mark.parametrize(
    ("name", "keeper"),
    [
        ("f2b-sshd", "fail2ban"),
        ("fail2ban-ssh", "fail2ban"),
        ("ufw-user-input", "ufw"),
        ("ufw6-before-input", "ufw"),
        ("sshguard", "sshguard"),
        ("CROWDSEC_CHAIN", "CrowdSec"),
        ("MINIUPNPD-POSTROUTING", "miniupnpd"),
        ("FWKNOP_INPUT", "fwknop"),
        ("PSAD_BLOCK_INPUT", "psad"),
        ("CNI-HOSTPORT-DNAT", "CNI plugins"),
        ("NETAVARK_FORWARD", "netavark"),
        ("incus_acl_br0", "Incus"),
        ("INPUT_direct", "firewalld"),
        ("DOCKER", "Docker"),
        ("DOCKER-USER", None),
        ("INPUT", None),
        ("blocklist", None),
        ("not-f2b-sshd", None),
    ],
)
def test_a_chain_and_a_jump_into_it_have_one_keeper(name, keeper):
    assert chain_keeper(name) == keeper
    for rule in meanings([f"-p tcp -m tcp --dport 22 {flag} {name}" for flag in ("-j", "-g", "--jump")]):
        assert rule_keeper(rule) == ("Docker" if name == "DOCKER-USER" else keeper)


@pytest.mark.parametrize(
    ("spec", "keeper"),
    [
        ("-p tcp -m multiport --dports 22 -m set --match-set f2b-sshd src -j REJECT", "fail2ban"),
        ("-m recent --update --seconds 3600 --name f2b-web -j DROP", "fail2ban"),
        ("-m set --match-set crowdsec6-blacklists src -j DROP", "CrowdSec"),
        ("-m set --match-set sshguard4 src -j DROP", "sshguard"),
        ("-i eth0 ! -o docker0 -j ACCEPT", "Docker"),
        ("--out-interface br-0123456789ab -j ACCEPT", "Docker"),
        ("-s 172.17.0.2/32 -d 172.17.0.2/32 -p tcp -m tcp --dport 80 -j MASQUERADE", "Docker"),
        ("-i virbr0 -p udp -m udp --dport 53 -j ACCEPT", "libvirt"),
        ("-s 192.168.122.0/24 -d 224.0.0.0/24 -j RETURN", "libvirt"),
        ("-s 10.0.3.0/24 ! -d 10.0.3.0/24 -j MASQUERADE", "libvirt or LXC"),
        ('-i lan -m comment --comment "generated for LXD network lan" -j ACCEPT', "LXD"),
        ('-p udp -m comment --comment "wg-quick(8) rule for home" -j CONNMARK --restore-mark', "wg-quick"),
        ("-i tailscale0 -j ACCEPT", "Tailscale"),
        ("-s 10.1.0.0/16 -i eth0 -m policy --dir in --pol ipsec --reqid 1 --proto esp -j ACCEPT", "strongSwan"),
        ('-m comment --comment "kubernetes forwarding rules" -j ACCEPT', "Kubernetes"),
        ("-s 192.0.2.0/24 -j DROP", None),
        ("-d 192.0.2.0/24 -j RETURN", None),
        ("-i br-lan -m set --match-set spammers src -j DROP", None),
        ('-s 192.0.2.1/32 -m comment --comment "not for kubernetes" -j DROP', None),
        ("-s 10.0.0.0/8 -o eth0 -j MASQUERADE", None),
    ],
)
def test_rules_in_shared_chains(spec, keeper):
    assert rule_keeper(*meanings([spec])) == keeper
