import argparse
import gc
import os
import platform
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path

from benchmarks import drift, drop_in, flood, lint, live, packets, planning, rulesets, switch
from benchmarks.index import lists, many_chains, reload, tested
from benchmarks.index import live as index_live
from benchmarks.index import packets as index_packets
from benchmarks.index import planning as index_planning
from benchmarks.measuring import Targets
from reorderd.cli.main import GC_THRESHOLD

SECTIONS = ("packets", "planning", "live", "scale", "drift", "tuning")
SECTIONS += ("index-packets", "index-tested", "index-planning", "index-scale", "index-live", "index-reload", "drop-in")
SECTIONS += ("switch", "flood", "flood-waits", "beside-bans", "many-chains", "lint")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=")
    parser.add_argument("--rulesets", type=Path, help="a folder of further *.rules dumps")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--chart", type=Path, help="write the packet rates as an SVG")
    parser.add_argument(
        "--idle-dump", type=Path, help="IPv4 rules for the dry run; by default tum-2016-06 of --rulesets"
    )
    parser.add_argument("--walker", type=Path, help="a packet simulator for `index-tested`; see docs/performance.md")
    parser.add_argument("--reference", type=Path, help="a Markdown file with the figures to compare its results with")
    arguments = parser.parse_args()
    for path in (arguments.idle_dump, arguments.walker, arguments.reference):
        if path and not path.is_file():
            parser.error(f"{path} is not a file")
    further = sorted(arguments.rulesets.glob("*.rules")) if arguments.rulesets else []
    if arguments.rulesets and not further:
        parser.error(f"{arguments.rulesets} holds no *.rules file")
    idle_dump = arguments.idle_dump or next((path for path in further if path.stem == "tum-2016-06"), None)
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = f"{os.cpu_count()} x {processor[1] if processor else platform.machine()}"
    print(f"{machine}, Linux {platform.release()}, Python {platform.python_version()}")
    gc.set_threshold(GC_THRESHOLD)  # As in the command, for the sections that run in this process.
    targets = Targets()
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory)
        generated = [rulesets.write(scratch, kind, 10_000) for kind in rulesets.KINDS]
        block_lists = [lists.write(scratch, 10_000, in_firewall=inside) for inside in (False, True)]
        sections = {
            "packets": lambda: packets.run(targets, scratch, arguments.chart),
            "planning": lambda: planning.run(targets, scratch, generated + further),
            "live": lambda: live.run(targets, scratch, generated[0]),
            "scale": lambda: planning.run_scale(targets, scratch),
            "drift": drift.run,
            "tuning": drift.run_tuning,
            "index-packets": lambda: index_packets.run(targets, scratch),
            "index-tested": lambda: tested.run(
                targets, block_lists + generated, further, arguments.walker, arguments.reference
            ),
            "index-planning": lambda: index_planning.run(targets, scratch, block_lists + generated + further),
            "index-scale": lambda: index_planning.run_scale(targets, scratch),
            "index-live": lambda: index_live.run(targets, scratch, [block_lists[0], generated[0]]),
            "many-chains": lambda: many_chains.run(targets, scratch),
            "index-reload": lambda: reload.run(targets, scratch),
            "lint": lambda: lint.run(
                targets, scratch, [path for path in further if re.search("^tum-|_10k$", path.stem)][::-1] or generated
            ),
            "drop-in": lambda: drop_in.run(targets, scratch),
            "switch": lambda: switch.run(targets, scratch),
            "flood": lambda: flood.run(targets, scratch),
            "flood-waits": lambda: flood.run_waits(targets, scratch),
            "beside-bans": lambda: flood.run_beside_bans(targets, scratch, idle_dump or generated[0]),
        }
        for name in arguments.only:
            print(f"\n== {name}", flush=True)
            started = time.monotonic()
            try:
                sections[name]()
            except Exception:  # The other sections still have something to say.
                traceback.print_exc()
                print(f"  MISSED all that is left of {name}, which has failed")
                targets.missed += 1
            print(f"  ({name} took {time.monotonic() - started:.0f} s)", flush=True)
    print(f"\n{targets.met} targets met, {targets.open} open, {targets.missed} missed")
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
