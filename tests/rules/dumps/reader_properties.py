"""What must hold for any input, shared by the Hypothesis test and the fuzzer."""

from reorderd.errors import InputError
from reorderd.planning.plan import make_plan
from reorderd.rules.dumps.reader import parse
from reorderd.text import decode


def rules_of(file):
    return [{name: chain.rules for name, chain in table.chains.items()} for table in file.tables]


def check_any_bytes(data):
    """It is refused with an InputError, or it plans, verifies, and reads the same once written."""
    try:
        file = parse(decode(data, "input"))
        plan = make_plan(file.tables)
    except InputError as error:
        assert str(error)
        return
    plan.verify()
    plan.blockers()
    assert rules_of(parse(file.render({}))) == rules_of(file)
