import random
from dataclasses import replace

import pytest

from reorderd.ordering.bitsets import members
from reorderd.planning import analysis as module
from reorderd.planning.analysis import ChainAnalysis
from reorderd.rules.meaning.interpret import Interpreter
from tests.helpers import FILTER, port
from tests.random_rules import RuleMaker


def edges(analysis):
    return [sorted(analysis.to_positions(members(analysis.dag.parents[node]))) for node in analysis.dag.order]


@pytest.mark.parametrize("seed", range(15))
def test_following_changes_gives_the_dag_of_a_fresh_analysis(seed):
    rng, interpreter = random.Random(seed), Interpreter(replace(FILTER, family="ipv4" if seed % 3 else "ipv6"))
    maker = RuleMaker(rng, interpreter.context.family, shared_state=True)
    specs = [maker.rule() for _ in range(40)]
    following = ChainAnalysis(anchor_stateful=seed % 2)
    for _ in range(30):
        for _ in range(rng.randint(1, 3)):
            arriving = rng.choice([maker.rule(), rng.choice(specs), specs.pop(rng.randrange(len(specs))), None])
            specs[(at := rng.randint(0, len(specs))) : at] = [arriving, maker.rule()] if arriving else []
        fresh = ChainAnalysis(anchor_stateful=seed % 2)
        for analysis in (following, fresh):
            analysis.update(list(map(interpreter, specs)))
        assert edges(following) == edges(fresh)
    assert len(following.dag.parents) < 2 * len(specs) + 40


def test_an_insert_is_compared_with_each_rule_once_and_a_reordering_with_none(monkeypatch):
    interpreter, analysis, compared = Interpreter(FILTER), ChainAnalysis(), []
    specs = [port(number) for number in range(100)]
    analysis.update(list(map(interpreter, specs)))
    monkeypatch.setattr(module, "dependencies", None)
    monkeypatch.setattr(module, "commute", lambda *pair: compared.append(pair) or True)
    analysis.update(list(map(interpreter, specs[::-1])))
    assert not compared
    analysis.update(list(map(interpreter, [port(500), *specs])))
    assert len(compared) == 100
