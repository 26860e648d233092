"""Packets per second through the real kernel, in the orders that matter."""

import contextlib
from pathlib import Path
from statistics import median

from benchmarks.chart import bar_chart
from benchmarks.measuring import Targets
from reorderd.config import Config
from reorderd.demo import firewall
from reorderd.demo.daemon import running_daemon, send_until_settled
from reorderd.demo.namespace import enter_new_namespace
from reorderd.demo.show import measure
from reorderd.demo.traffic import Sender, zipf_weights
from reorderd.kernel.detect import choose_backend
from reorderd.planning.plan import make_plan
from reorderd.planning.planner import ChainPlan
from reorderd.rules.dumps.reader import parse

RULES = 2000
_ROUNDS = 15


def best_plan(specs: list[str], weights: list[float]) -> ChainPlan:
    """Sidney's order for the true weights, which the daemon can only estimate."""
    tables = parse(firewall.as_dump(specs, [round(weight * 1e9) for weight in weights])).tables
    return make_plan(tables, Config(algorithm="sidney")).chains[0][1]


def run(targets: Targets, scratch: Path, chart: Path | None) -> None:
    rules = firewall.generate(RULES)
    results = {}
    for backend in ("legacy", "nft"):
        enter_new_namespace(scratch)
        with contextlib.ExitStack() as stack:
            sender = Sender(stack)
            results[backend] = _skewed(targets, backend, rules, sender, scratch / backend)
            for case, weights in (
                ("uniform", [1.0] * RULES),
                ("first rule takes 99.9%", [999.0 * RULES] + [1.0] * (RULES - 1)),
            ):
                _little_to_gain(backend, case, rules, weights, sender, scratch / f"{backend} {case}")
    if chart:
        chart.write_text(bar_chart(results))


def _rates(backend: str, orders: dict[str, list[str]], sender: Sender) -> dict[str, list[float]]:
    """The orders take turns, so that a change in the machine's speed hits them all alike."""
    rates = {name: [] for name in orders}
    for _ in range(_ROUNDS):
        for name, specs in orders.items():
            firewall.load(backend, specs)
            rates[name].append(max(sender.send_for(0.08) for _ in range(4)))
    return rates


def _ratio(rates: dict[str, list[float]], first: str, second: str) -> float:
    return median(one / other for one, other in zip(rates[first], rates[second], strict=True))


def _skewed(targets: Targets, backend: str, rules: list, sender: Sender, scratch: Path) -> dict[str, float]:
    scratch.mkdir()
    original, weights = [rule.spec for rule in rules], zipf_weights(RULES, 1)
    kernel = choose_backend(Config(backend=backend)).backend
    firewall.load(backend, original)
    sender.aim(rules, weights)
    counted_before = measure(kernel, sender, 2)[1]
    with running_daemon(backend, scratch) as log:
        send_until_settled(sender, log)
    counted_after = measure(kernel, sender, 2)[1]
    reordered, best = kernel.snapshot("ipv4", "filter").chains["INPUT"].specs, best_plan(original, weights)
    orders = {
        "original": original,
        "reorderd": reordered,
        "best order": [original[at] for at in best.order],
        "empty chain": [],
    }
    rates = _rates(backend, orders, sender)
    typical = {name: median(values) for name, values in rates.items()}
    print(f"{backend}, Zipf traffic: " + ", ".join(f"{name} {rate:,.0f}/s" for name, rate in typical.items()))
    print(f"  gain over the original: {_ratio(rates, 'reorderd', 'original'):.2f}x")
    weight = {rule.spec: share for rule, share in zip(rules, weights, strict=True)}
    before, after = (sum(weight[spec] * at for at, spec in enumerate(order, 1)) for order in (original, reordered))
    filtering = {name: 1 / rate - 1 / typical["empty chain"] for name, rate in typical.items()}
    print(
        f"  saving predicted {1 - after / before:.1%}; "
        f"by the kernel's counters {1 - counted_after / counted_before:.1%}; "
        f"in time above the empty chain {1 - filtering['reorderd'] / filtering['original']:.1%}, "
        f"from {filtering['original'] / counted_before * 1e9:.0f} ns a rule"
    )
    targets.at_least("packets per second over the best order's", _ratio(rates, "reorderd", "best order"), 0.9)
    return typical


def _little_to_gain(backend: str, case: str, rules: list, weights: list[float], sender: Sender, scratch: Path) -> None:
    scratch.mkdir()
    original = [rule.spec for rule in rules]
    firewall.load(backend, original)
    sender.aim(rules, weights)
    with running_daemon(backend, scratch) as log:
        sender.send_for(8)
    commits = log.read_text().count(" committed ")
    left = choose_backend(Config(backend=backend)).backend.snapshot("ipv4", "filter").chains["INPUT"].specs
    outcome = "the order is untouched"
    if left != original:
        rates = _rates(backend, {"original": original, "reorderd": left}, sender)
        outcome = f"{_ratio(rates, 'reorderd', 'original'):.2f}x the packets per second"
    print(f"  {case}: {commits} commits in 8 s; {outcome}")
