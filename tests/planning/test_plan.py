import pytest

from reorderd.config import Config
from reorderd.errors import InputError
from reorderd.planning.plan import make_plan
from reorderd.planning.planner import TablePlanner
from reorderd.planning.state_resets import reset_risk
from reorderd.rules.dumps.reader import parse
from tests.helpers import dump, port


def plan_of(*rules, chains=(), policy="ACCEPT [0:0]", anchor_stateful=False, **settings):
    tables = parse(dump(*rules, chains=chains, policy=policy)).tables
    plan = make_plan(tables, Config(**settings), anchor_stateful=anchor_stateful)
    plan.verify()
    return plan


def orders(*rules, **more):
    return plan_of(*rules, **more).tables[0].orders


def test_the_cost_counts_called_chains_and_the_policy():
    plan = plan_of(
        (100, "INPUT -j LOG"),
        (40, "INPUT -p udp -j SUB"),
        (50, "INPUT -p tcp -j ACCEPT"),
        (10, f"SUB {port(1, 'RETURN')}"),
        (25, f"SUB {port(2)}"),
        chains=["SUB"],
        policy="DROP [25:0]",
    )
    traffic = {chain.name: chain.traffic for _, chain in plan.chains}
    assert (traffic["INPUT"].exits, traffic["INPUT"].passing) == ([0, 25, 50], 25)
    assert (traffic["SUB"].exits, traffic["SUB"].passing) == ([10, 25], 5)
    assert (plan.packets, plan.before) == (100, (25 * 2 + 50 * 3 + 25 * 3) + (10 + 25 * 2 + 5 * 2))


def test_rounded_counters_do_not_bring_packets_back_from_a_sealed_chain():
    plan = plan_of((1000, "INPUT -j SUB"), (900, "SUB -j DROP"), chains=["SUB"])
    assert plan.chains[0][1].traffic.exits == [1000]


def test_hits_that_do_not_end_the_chain_earn_no_move():
    assert not orders(
        (1, f"INPUT {port(1)}"), (99, f"INPUT {port(2, 'LOG')}"), (99, f"INPUT {port(3, 'SUB')}"), chains=["SUB"]
    )


@pytest.mark.parametrize("algorithm", ["mrf", "rand", "sidney"])
def test_the_smallest_gain_is_planned(algorithm):
    rules = (10**12, f"INPUT {port(1)}"), (10**12 + 1, f"INPUT {port(2)}")
    assert orders(*rules, algorithm=algorithm, seed=1) == {"INPUT": [1, 0]}


def test_a_pin_keeps_its_position():
    pin = "INPUT -p tcp -m comment --comment reorderd:pin -j ACCEPT"
    rules = [
        (1, f"INPUT {port(1)}"),
        (400, f"INPUT {port(2)}"),
        (500, pin),
        (3, f"INPUT {port(3)}"),
        (900, f"INPUT {port(4)}"),
    ]
    assert orders(*rules) == {"INPUT": [1, 0, 2, 4, 3]}


def test_stateful_rules_keep_their_order_where_a_move_would_reset_them():
    rules = [(hits, f"INPUT -p udp --dport {hits} -m limit -j ACCEPT") for hits in (1, 9)]
    assert orders(*rules) == {"INPUT": [1, 0]}
    assert not orders(*rules, anchor_stateful=True)


@pytest.mark.parametrize(
    ("chain", "comment", "owner"),
    [
        ("DOCKER", "x", "Docker"),
        ("DOCKER-ISOLATION-STAGE-1", "x", "Docker"),
        ("KUBE-SERVICES", "x", "Kubernetes"),
        ("cali-INPUT", "x", "Calico"),
        ("web", "cali:abc", "Calico"),
        ("web", '"100 allow ssh"', "Puppet"),
        ("IN_public_allow", "x", "firewalld"),
        ("INPUT_direct", "x", "firewalld"),
        ("LIBVIRT_INP", "x", "libvirt"),
        ("ts-input", "x", "Tailscale"),
        ("LOCALINPUT", "x", None),
        ("DOCKER-USER", "x", None),
        ("f2b-sshd", "x", None),
        ("ufw-user-input", "100", None),
    ],
)
def test_other_managers_chains_are_skipped_and_pinned_unless_overridden(chain, comment, owner):
    rules = [f"INPUT -p tcp -j {chain}", (9, f"INPUT {port(1)}")]
    rules += [f"{chain} -p tcp -m comment --comment {comment} -j DROP", (9, f"{chain} {port(2)}")]
    both = {"INPUT": [1, 0], chain: [1, 0]}
    table = plan_of(*rules, chains=[chain]).tables[0]
    assert table.orders == ({} if owner else both)
    assert not owner or owner in table.skipped[chain].reason
    assert orders(*rules, chains=[chain], manage=(chain,)) == both


def test_include_and_exclude_patterns():
    rules = [(hits, f"{chain} {port(hits)}") for chain in ("INPUT", "web-a", "web-b") for hits in (1, 9)]
    assert list(orders(*rules, chains=["web-a", "web-b"], include=("web-*",), exclude=("*-b",))) == ["web-a"]


def test_a_jump_loop_is_an_error():
    with pytest.raises(InputError, match=r"jump loop: (A -> B -> A|B -> A -> B)"):
        plan_of("INPUT -j A", "A -j B", "B -g A", chains="AB")


def test_deep_nesting_is_no_problem():
    names = [f"c{depth}" for depth in range(2000)]
    rules = [(1, f"{caller} -j {called}") for caller, called in zip(["INPUT", *names], [*names, "DROP"], strict=True)]
    assert plan_of(*rules, chains=names).before == 2001


def test_a_blockers_saving_is_what_lifting_it_gives():
    cold = [f"INPUT {port(number)}" for number in range(5)]
    barrier, hot = "INPUT -m recent --update -j DROP", (100, "INPUT -p tcp -j ACCEPT")
    plan = plan_of(*cold, barrier, hot)
    ((_, _, blocker),) = plan.blockers()
    assert (blocker.block.blocker, blocker.is_barrier) == (5, True)
    assert blocker.saving == plan.after - plan_of(*cold, hot, barrier).after == 600


@pytest.mark.parametrize(
    ("rule", "blocked", "spacing"),
    [
        ("-m quota --quota 5 -j ACCEPT", True, 0),
        ("-p tcp -m connlimit --connlimit-above 5 -j DROP", True, 0),
        ("-m novel -j ACCEPT", True, 0),
        ("-m limit --limit 6/min --limit-burst 4 -j ACCEPT", False, 400),
        ("-m limit --limit 10/sec -j RETURN", False, 5),
        ("-m limit -j DROP", False, 60_000),
        ("-m limit --limit 6/min -j LOG", False, 0),
        ("-m limit --limit 6/min -j logger", False, 0),
        ("-m recent --set -m hashlimit --hashlimit-upto 1/s --hashlimit-name a -j ACCEPT", False, 0),
    ],
)
def test_what_a_legacy_commit_would_refill(rule, blocked, spacing):
    table = parse(dump(f"OUTPUT {rule}", "logger -j LOG", chains=["logger"])).tables[0]
    risk = reset_risk(table, TablePlanner(table, Config()).rules)
    assert (bool(risk.blocker), risk.spacing) == (blocked, pytest.approx(spacing))


@pytest.mark.parametrize(("entering", "nested", "saving"), [(100, False, 1001), (50, False, 501), (100, True, 1002)])
def test_a_jump_that_blocks_costs_the_tests_of_the_chain_that_it_calls(entering, nested, saving):
    bans = [f"BANS -s 10.0.{number >> 8}.{number & 255}/32 -j DROP" for number in range(1000)]
    calls = [(entering, f"INPUT -i eth0 -j {'VIA' if nested else 'BANS'}"), (entering * nested, "VIA -j BANS")]
    plan = plan_of(*calls, (100, "INPUT -p tcp -j ACCEPT"), *bans, chains=["BANS", "VIA"], policy="DROP [0:0]")
    ((_, _, blocker),) = plan.blockers()
    assert blocker.saving / plan.packets == pytest.approx(saving)
