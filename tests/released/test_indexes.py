"""Every shape of index that a release wrote still opens, and can be removed or renewed."""

import re

import pytest

from reorderd.rules.reader import parse
from tests.released import shapes
from tests.released.observe import HERE

OLD_NAME = re.compile(r"RD-[a-z2-7]{17}\b")


@pytest.fixture(params=sorted(HERE.glob("*/indexes/*.rules")), ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def saved(request):
    return request.param


@pytest.fixture
def name(saved):
    return saved.stem


def sorted_chains(text):
    """Without a state file, only a safe order is promised."""
    return {name: sorted(chain.specs) for name, chain in parse(text).tables[0].chains.items()}


def test_the_file_verifies_and_is_printed_flat(cli, saved, name):
    assert shapes.shows_its_shape(name, saved.read_text())
    cli("verify", "-", saved, stdin=shapes.flat_text(name))
    assert sorted_chains(cli("save", saved).stdout) == sorted_chains(shapes.flat_text(name))


@pytest.mark.parametrize("command", [["restore"], ["apply", "--index", "LIST"]], ids=lambda command: command[0])
def test_once_loaded_it_is_removed_or_has_todays_names(cli, host, tmp_path, saved, name, command):
    host.family = parse(shapes.flat_text(name)).tables[0].family
    host.restore(shapes.flat_text(name))
    (tmp_path / "flat").write_text(host.save())
    host.restore(saved.read_text())
    cli(*command, "--backend", host.name, "--state-dir", host.state_dir)
    assert not OLD_NAME.search(host.save())
    assert ("RD-" in host.save()) == (command[0] == "apply")
    cli("verify", "flat", "-", stdin=host.save())
