import pytest

from reorderd.config import Config
from reorderd.planning.plan import make_plan
from reorderd.rules.model import Chain, Table
from reorderd.rules.programs import recognition
from reorderd.rules.programs.evidence import OLD_UFW, SHOREWALL_WITH_DOCKER
from reorderd.rules.reader import parse
from tests.helpers import dump, meanings


def chain_keeper(name, chains=(), signs=()):
    table = Table("ipv4", "filter", {each: Chain(each) for each in (name, *chains)}, signs=frozenset(signs))
    return (found := recognition.program_harmed_by_index(table, name)) and found.name


def rule_keeper(rule):
    return (found := recognition.program_looking_up(rule)) and found.name


@pytest.mark.parametrize(
    ("name", "keeper"),
    [
        ("f2b-sshd", "fail2ban"),
        ("fail2ban-ssh", "fail2ban"),
        ("WiFiDog_br0_Outgoing", "WiFiDog"),
        ("WD_br0_Incoming", "WiFiDog"),
        ("ndsOUT", "Nodogsplash or openNDS"),
        ("sshguard", "sshguard"),
        ("MINIUPNPD-POSTROUTING", "miniupnpd"),
        ("FWKNOP_INPUT", "fwknop"),
        ("PSAD_BLOCK_INPUT", "psad"),
        ("CNI-HOSTPORT-DNAT", "CNI plugins"),
        ("NETAVARK_FORWARD", "netavark"),
        ("incus_nic_br0", "Incus"),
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


@pytest.mark.parametrize(
    "name",
    [
        *("CROWDSEC_CHAIN", "incus_acl_br0", "FWSNORT_INPUT", "nm-sh-in-eth0", "sshuttle-12300", "CNI-ADMIN"),
        *("DOCKER-USER", "ufw-user-input", "ufw6-before-input", "FWSNORT_INPUT_ESTAB", "fwbr1-IPS", "AWS-SNAT-CHAIN-0"),
    ],
)
def test_a_chain_in_which_nothing_is_looked_up_is_free_but_the_jump_to_it_is_not(name):
    assert chain_keeper(name) is None
    assert rule_keeper(*meanings([f"-i eth0 -j {name}"]))


def test_some_chains_are_kept_only_beside_other_evidence():
    assert chain_keeper("ufw6-user-output", signs=[OLD_UFW]) == chain_keeper("ufw-user-limit") == "ufw"
    assert chain_keeper("DOCKER-USER", chains=["shorewall"]) == "Shorewall"
    assert chain_keeper("DOCKER-USER", signs=[SHOREWALL_WITH_DOCKER]) == "Shorewall"


def planned(chain, extra="", **settings):
    rules = [f"{chain} -s 192.0.2.{number}/32 {extra}-j DROP" for number in range(64)]
    tables = parse(dump(f"INPUT -j {chain}", *rules, chains=[chain])).tables
    return make_plan(tables, Config(index=(chain,), **settings)).tables[0]


@pytest.mark.parametrize(("chain", "extra"), [("f2b-sshd", ""), ("LIST", "-i docker0 ")])
def test_drop_in_lifts_the_refusal_for_a_chain_and_for_its_rules(chain, extra):
    assert "by specification" in planned(chain, extra, drop_in=("other",)).unindexed[chain]
    assert planned(chain, extra, drop_in=(chain[:3] + "*",)).indexes[0].after.hidden > 60


@pytest.mark.parametrize("chain", ["PVEFW-HOST-IN", "tap100i0-IN", "KUBE-SERVICES"])
def test_nothing_lifts_the_refusal_for_a_program_that_deletes_chains_in_a_batch(chain):
    reason = planned(chain, drop_in=("*",), manage=("*",)).unindexed[chain]
    assert "never" in reason
    assert "specification" not in reason


@pytest.mark.parametrize("flag", ["-j", "-g"])
@pytest.mark.parametrize(
    "target", ["ufw-skip-to-policy-input", "ufw6-logging-deny", "f2b-sshd", "GROUP-web-IN", "DOCKER", "IP-MASQ-AGENT"]
)
def test_no_setting_hides_a_jump_to_a_chain_of_a_program(target, flag):
    jumps = [f"LIST -s 192.0.2.{number}/32 {flag} {target}" for number in range(20)]
    bans = [f"LIST -s 192.0.2.{number}/32 -j DROP" for number in range(20, 250)]
    tables = parse(dump("INPUT -j LIST", *jumps, *bans, "LIST -j RETURN", chains=["LIST", target])).tables
    (index,) = make_plan(tables, Config(index=("LIST",), drop_in=("*",), manage=("*",))).tables[0].indexes
    assert index.after.hidden > 200
    assert set(range(len(jumps))) <= {item for item in index.tree if isinstance(item, int)}
