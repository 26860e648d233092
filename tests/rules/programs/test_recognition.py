import pytest

from reorderd.config import Config
from reorderd.planning.plan import make_plan
from reorderd.rules.model import Chain, Table
from reorderd.rules.programs import recognition
from reorderd.rules.programs.evidence import OLD_UFW, SHOREWALL_WITH_DOCKER
from reorderd.rules.reader import parse
from tests.helpers import dump, meanings

VXLAN = '-m udp --dport 4789 -m u32 --u32 "0x0>>0x16&0x3c@0xc&0xffffff00=0x100100"'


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
        ("califw-cali12ab", "Calico"),
        ("calipo-default", "Calico"),
        ("california-office", None),
        ("ISP_eth0", None),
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
        (f"-p udp -m policy --dir in --pol none {VXLAN} -j DROP", "Docker"),
        (f"-p udp -m policy --dir in --pol ipsec {VXLAN} -j ACCEPT", "Docker"),
        (f"-p udp {VXLAN} -j MARK --set-xmark 0xd0c4e3/0xffffffff", "Docker"),
        (f"-p udp {VXLAN} -j MARK --set-xmark 0x1/0xffffffff", None),
        ("-p udp -m policy --dir in --pol none -m udp --dport 1701 -j DROP", None),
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


def hidden_jumps(targets, *rules):
    """Index a list that has many jumps to each target, and return the targets of those that get hidden."""
    chains, targets = ["LIST", *targets], [*targets, *["DROP"] * 20]  # The bans make an index pay.
    listed = [f"LIST -s 10.{at}.0.{host}/32 -j {name}" for at, name in enumerate(targets) for host in range(24)]
    tables = parse(dump("INPUT -j LIST", *listed, *rules, chains=chains)).tables
    (index,) = make_plan(tables, Config(index=("LIST",))).tables[0].indexes
    hidden = set(range(len(listed))).difference(item for item in index.tree if isinstance(item, int))
    return {targets[at // 24] for at in hidden}


CHAINS_IN_THE_SOURCE = {
    "fail2ban": ["f2b-sshd f2b-sshd-log"],
    "sshguard and reaction": ["sshguard reaction"],
    "sshuttle": ["sshuttle-12300 sshuttle-m-12300 sshuttle-t-12300 sshuttle-d-12300"],
    "netavark": ["NETAVARK_FORWARD NETAVARK_ISOLATION_1 NETAVARK-HOSTPORT-DNAT NETAVARK-DN-1D87 NETAVARK-1D87"],
    "CNI plugins": ["CNI-FORWARD CNI-ADMIN CNI-ISOLATION-STAGE-1 CNI-HOSTPORT-SNAT CNI-4f2a"],
    "Docker": [
        "DOCKER DOCKER-CT DOCKER-INTERNAL DOCKER-ISOLATION DOCKER-INGRESS DOCKER_OUTPUT DOCKER-OVERLAY k3v9x2m7q1ab",
        "DOCKER-OVERLAY -o br0 -j k3v9x2m7q1ab",
    ],
    "libvirt": ["LIBVIRT_FWX LIBVIRT_PRT libvirt-in-post libvirt-host-in FI-vnet0 FP-guest HJ-guest"],
    "Kubernetes": ["KUBE-SVC-ABCD KUBE-SEP-ABCD KUBE-PROXY-CANARY KUBE-MARK-DROP KUBE-IPTABLES-HINT"],
    "Calico": ["cali-gi-a cali-sm-a cali-thfw-eth0 cali-rpf califw-a calitw-a califh-a calith-a calipi-a calipo-a"],
    "firewalld": ["RFC3964_IPv4 OUTPUT_POLICIES_pre FWD_lab FWD_lab_log FWD_lab_deny FWD_lab_allow FWD_lab_post"],
    "Vyatta's hooks": ["VYATTA_PBR_1 VYATTA_CT_IGNORE FW_CONNTRACK WLB_CONNTRACK WANLOADBALANCE"],
    "Vyatta's load balancer": ["WANLOADBALANCE_PRE WANLOADBALANCE_OUT_LIMIT_1 ISP_eth0 ISP_eth0_IN"],
    "Neutron in nat": [
        "neutron-postrouting-bottom neutron-meter-l-5e6f agent.py-snat agent.py-OUTPUT",
        "neutron-postrouting-bottom -j agent.py-snat",
    ],
}


@pytest.mark.parametrize("program", CHAINS_IN_THE_SOURCE)
def test_jumps_to_each_kind_of_chain_of_a_program_stay_in_sight_and_other_jumps_do_not(program):
    names, *rules = CHAINS_IN_THE_SOURCE[program]
    assert hidden_jumps([*names.split(), "mine"], *rules) == {"mine", "DROP"}


def test_names_that_count_only_beside_a_program_are_the_administrators_without_it():
    names = ["ISP_eth0", "WANLOADBALANCE", "MY_CONNTRACK", "k3v9x2m7q1ab", "FI-office", "lan-snat"]
    assert hidden_jumps(names) == {*names, "DROP"}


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
