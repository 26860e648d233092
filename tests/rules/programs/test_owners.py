"""Whose chain it is, as the plan's list of skipped chains tells."""

import pytest

from reorderd.planning.plan import make_plan
from reorderd.rules.reader import parse
from tests.helpers import dump, port


def skipped(*rules, chains=(), table="filter"):
    tables = parse(dump(*rules, chains=chains, table=table).replace(":OUTPUT", ":POSTROUTING")).tables
    tables[0].name = "filter"  # The one that is planned by default.
    return {name: skip.reason for name, skip in make_plan(tables).tables[0].skipped.items()}


def owned_by(manager, reasons):
    assert all(f"it belongs to {manager}" in reason and "going by" in reason for reason in reasons.values())
    return set(reasons)


def commented(chain, *comments):
    """The rules open the ports 80, 81 and so on."""
    return [f'{chain} -m comment --comment "{text}" {port(80 + at)}' for at, text in enumerate(comments)]


def test_vyatta_rule_sets_and_the_chains_that_hold_its_hooks():
    rules = ["INPUT -j VYATTA_FW_LOCAL_HOOK", "VYATTA_FW_LOCAL_HOOK -i eth0 -j WAN6", "FORWARD -j mine"]
    rules += [*commented("unbound", "unbound-10"), *commented("mine", "other-10")]
    theirs = ["VYATTA_FW_LOCAL_HOOK", "WAN6", "unbound", "VZONE_dmz", "UBNT_PFOR_FW_RULES"]
    assert owned_by("Vyatta", skipped(*rules, chains=[*theirs, "mine"])) == {"INPUT", *theirs}


def test_a_vyatta_rule_set_without_hooks_is_known_by_its_last_rule():
    rules = commented("PBR", "PBR-5", "PBR-10000 default-action accept")
    assert owned_by("Vyatta", skipped(*rules, chains=["PBR"])) == {"PBR"}


@pytest.mark.parametrize(
    ("rules", "chains"),
    [
        (["POSTROUTING -o eth0 -m comment --comment SRC-NAT-10 -j MASQUERADE"], []),
        (["POSTROUTING -j VYATTA_PRE_SNAT_HOOK"], ["VYATTA_PRE_SNAT_HOOK"]),
        (["POSTROUTING -j VYOS_SNPT_HOOK"], ["VYOS_SNPT_HOOK"]),
    ],
)
def test_vyatta_numbers_its_nat_rules_in_the_built_in_chains(rules, chains):
    assert owned_by("Vyatta", skipped(*rules, chains=chains, table="nat")) == {"POSTROUTING", *chains}


@pytest.mark.parametrize("agent", ["neutron-openvswi", "neutron-l3-agent", "neutron-new-agen", "agent.py"])
def test_neutron_under_any_program_name(agent):
    theirs = ["neutron-filter-top", f"{agent}-local", f"{agent}-i5e6f7a8b-9"]
    rules = ["FORWARD -j neutron-filter-top", f"neutron-filter-top -j {agent}-local", "INPUT -j mine"]
    assert owned_by("OpenStack Neutron", skipped(*rules, chains=[*theirs, "mine"])) == {"FORWARD", *theirs}


def zone(name, parts="log deny allow"):
    return [name, *(f"{name}_{part}" for part in parts.split())]


@pytest.mark.parametrize(
    "chains",
    [
        ["INPUT_ZONES", "INPUT_direct", *zone("IN_ZONE_public", "deny allow")],
        ["INPUT_ZONES_SOURCE", "FORWARD_IN_ZONES", "FORWARD_OUT_ZONES_SOURCE", *zone("FWDI_lab"), *zone("FWDO_lab")],
        ["INPUT_POLICIES_pre", "INPUT_POLICIES_post", *zone("IN_allow-host-ipv6", "pre log deny allow post")],
        ["FORWARD_POLICIES", *zone("FWD_lab_log", "pre log deny allow post")],
        zone("POST_lab"),
    ],
)
def test_each_layout_of_firewalld_beside_a_chain_made_by_hand(chains):
    assert owned_by("firewalld", skipped(chains=[*chains, "IN_WAN"])) == set(chains)


def test_a_chain_that_a_manager_dispatches_to_is_its_own():
    assert "IN_lab" in skipped("INPUT_ZONES -g IN_lab", chains=["INPUT_ZONES", "IN_lab"])
    chains = ["DOCKER-FORWARD", "DOCKER-NEXT", "DOCKER-MINE", "DOCKER-USER"]
    rules = ["DOCKER-FORWARD -j DOCKER-NEXT", "DOCKER-USER -j DOCKER-MINE"]
    assert owned_by("Docker", skipped(*rules, chains=chains)) == set(chains[:2])


@pytest.mark.parametrize(
    "names",
    [
        "IN_WAN OUT_WAN FWD_LAN PRE_CHECK POST_CHECK IN_WAN_allow IN_WAN_deny",
        "TIME_ZONES VPN_direct SITE_POLICIES",
        "ts-voice cali-office felix-laptop KUBE-ADMINS DOCKER-BLOCK libvirt-guests LOCALINPUT",
        "neutron-api UBNT_DEVICES MY_CONNTRACK",
    ],
)
def test_a_name_that_anybody_might_choose_is_no_evidence(names):
    assert skipped(chains=names.split()) == {}


@pytest.mark.parametrize(
    "comments",
    [
        ["80 for the shop", "staff"],
        ["80 for the shop", "81 for the staff"],
        ["2 laptops", "staff"],
        ["2024 audit", "2025 audit"],
        ["100 Mbit line", "staff", "guests"],
        ["web-1", "web-2"],
        ["cali: the office", "staff"],
    ],
)
def test_a_comment_that_anybody_might_write_is_no_evidence(comments):
    assert skipped(*commented("web", *comments), chains=["web"]) == {}


@pytest.mark.parametrize(
    ("comments", "foreign_rules"),
    [(["000 icmp"], 50), (["100 web", "999 the rest"], 50), (["10 web", "20 mail"], 2), (["100-web", "200-mail"], 0)],
)
def test_puppet_among_foreign_rules(comments, foreign_rules):
    rules = [*commented("INPUT", *comments), *(f"INPUT {port(1000 + at)}" for at in range(foreign_rules))]
    rules += [*commented("web", "80 http"), *commented("mine", "http")]
    reasons = skipped(*rules, chains=["web", "mine"])
    assert owned_by("Puppet", reasons) == {"INPUT", "web"}
    assert skipped(*reversed(rules), chains=["web", "mine"]) == reasons


def test_csf_is_known_by_its_set_of_chains():
    assert owned_by("CSF", skipped(chains=["LOCALINPUT", "LOCALOUTPUT"])) == {"LOCALINPUT", "LOCALOUTPUT"}


@pytest.mark.parametrize(
    ("manager", "names"),
    [("fwknop", "FWKNOP_INPUT"), ("psad", "PSAD_BLOCK_INPUT"), ("miniupnpd", "MINIUPNPD"), ("APF", "TALLOW TDENY")],
)
def test_programs_that_list_a_chain_and_delete_by_number(manager, names):
    assert owned_by(manager, skipped(chains=[*names.split(), "mine"])) == set(names.split())


def test_all_that_a_direct_rule_of_firewalld_leads_to_is_its_own():
    rules = ["INPUT -j INPUT_direct", "INPUT -j mine", "INPUT_direct -j added", "added -g deeper"]
    theirs = {"INPUT_direct", "added", "deeper"}
    assert owned_by("firewalld", skipped(*rules, chains=[*theirs, "mine"])) == theirs
