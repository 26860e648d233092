"""Coverage-guided fuzzing of the reader and the planner: `make fuzz`."""

import random
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["reorderd"]):
    from tests.helpers import dump
    from tests.random_rules import RuleMaker
    from tests.rules.dumps.reader_properties import check_any_bytes
    from tests.rules.dumps.test_reader import VARIANTS

corpus = Path(tempfile.mkdtemp(prefix="reorderd-fuzz-"))
seeds = list(VARIANTS.values())
for seed in range(30):
    maker = RuleMaker(random.Random(seed), "ipv6" if seed % 3 == 0 else "ipv4")
    seeds.append(dump(*((hits, f"INPUT {maker.rule()}") for hits in range(5))).encode())
for number, data in enumerate(seeds):
    (corpus / str(number)).write_bytes(data)
atheris.Setup([*sys.argv, f"-artifact_prefix={corpus}/", str(corpus)], check_any_bytes)
atheris.Fuzz()
