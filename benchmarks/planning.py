"""The time, memory and quality of `reorderd plan`."""

import math
import sys
from pathlib import Path
from statistics import median

from benchmarks import rulesets
from benchmarks.measuring import Targets, Usage, usage_of
from reorderd.config import Config
from reorderd.ordering.dag import access_cost
from reorderd.ordering.replay import replay
from reorderd.planning.plan import Plan, make_plan
from reorderd.rules.dumps.reader import read_file

LARGE = 9000  # For fewer rules, starting Python is most of the time, and no target applies.


def plan_usage(path: Path, scratch: Path, *flags: str) -> Usage:
    return usage_of(
        sys.executable, "-m", "reorderd", "plan", path, "--config", "/dev/null", "-o", scratch / "out", *flags
    )


def _unbudgeted_cost(plan: Plan) -> float:
    total = 0.0
    for table, chain in plan.chains:
        analysis = table.planner.analysis(chain.name)
        weights = analysis.by_node(chain.traffic.exits)
        cost = access_cost(replay(analysis.dag, weights, budget=math.inf), weights)
        total += min(chain.before, cost + chain.traffic.passing * len(chain.specs))
    return total


def run(targets: Targets, scratch: Path, paths: list[Path]) -> None:
    for path in paths:
        tables = read_file(path).tables
        mrf, best = make_plan(tables), make_plan(tables, Config(algorithm="sidney"))
        count = sum(len(chain.specs) for _, chain in mrf.chains)
        before, after, sidney, bound = (
            cost / mrf.packets for cost in (mrf.before, mrf.after, best.after, best.lower_bound)
        )
        print(
            f"{path.stem}, {count:,} rules: {before:.2f} evaluations per packet; "
            f"mrf {after:.2f} ({before / after:.2f}x), "
            f"sidney {sidney:.2f} ({before / sidney:.2f}x), lower bound {bound:.2f}"
        )
        if count < LARGE:
            continue
        restore = f"{'iptables' if tables[0].family == 'ipv4' else 'ip6tables'}-nft-restore"
        rounds = [(usage_of("unshare", "--net", restore, "-c", path), plan_usage(path, scratch)) for _ in range(5)]
        restoring, planning = (median(usage.seconds for usage in side) for side in zip(*rounds, strict=True))
        targets.at_most(f"plan --output, {planning:.2f} s, over restore, {restoring:.2f} s", planning / restoring, 8)
        targets.at_most("its megabytes", max(usage.megabytes for _, usage in rounds), 200)
        targets.at_least("its gain over the unbudgeted replay's", _unbudgeted_cost(mrf) / mrf.after, 0.9)
        slow = plan_usage(path, scratch, "--algorithm", "sidney").seconds
        targets.at_most(f"plan --algorithm sidney, {slow:.2f} s, over restore", slow / restoring, 100)


def run_scale(targets: Targets, scratch: Path) -> None:
    for kind in rulesets.KINDS:
        small_path = rulesets.write(scratch, kind, 10_000)
        small = median(plan_usage(small_path, scratch).seconds for _ in range(3))
        large = plan_usage(rulesets.write(scratch, kind, 100_000), scratch)
        targets.at_most(f"{kind}: 100,000 rules, {large.seconds:.1f} s, over 10,000", large.seconds / small, 25)
        targets.at_most("its megabytes", large.megabytes, 2000)
