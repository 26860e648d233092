import argparse
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

from benchmarks import drift, idle, live, packets, planning, rulesets
from benchmarks.measuring import Targets

SECTIONS = ("packets", "planning", "live", "idle", "scale", "drift", "tuning")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=")
    parser.add_argument("--rulesets", type=Path, help="a folder of further *.rules dumps")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--chart", type=Path, help="write the packet rates as an SVG")
    parser.add_argument("--idle-dump", type=Path, help="IPv4 rules for `idle`; by default tum-2016-06 of --rulesets")
    arguments = parser.parse_args()
    further = sorted(arguments.rulesets.glob("*.rules")) if arguments.rulesets else []
    if arguments.rulesets and not further:
        parser.error(f"{arguments.rulesets} holds no *.rules file")
    idle_dump = arguments.idle_dump or next((path for path in further if path.stem == "tum-2016-06"), None)
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = f"{os.cpu_count()} x {processor[1] if processor else platform.machine()}"
    print(f"{machine}, Linux {platform.release()}, Python {platform.python_version()}")
    targets = Targets()
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory)
        generated = [rulesets.write(scratch, kind, 10_000) for kind in rulesets.KINDS]
        sections = {
            "packets": lambda: packets.run(targets, scratch, arguments.chart),
            "planning": lambda: planning.run(targets, scratch, generated + further),
            "live": lambda: live.run(targets, scratch, generated[0]),
            "idle": lambda: idle.run(targets, scratch, idle_dump),
            "scale": lambda: planning.run_scale(targets, scratch),
            "drift": drift.run,
            "tuning": drift.run_tuning,
        }
        for name in arguments.only:
            print(f"\n== {name}", flush=True)
            sections[name]()
    print(f"\n{targets.met} targets met, {targets.missed} missed")
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
