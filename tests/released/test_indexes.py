"""Every shape of index that release d7b17dd wrote still opens, and can be removed or renewed."""

import re

import pytest

from reorderd.rules.reader import parse
from tests.released import shapes
from tests.released.observe import SECOND

OLD_NAME = re.compile(r"RD-[a-z2-7]{17}\b")


@pytest.fixture(params=shapes.SHAPES)
def name(request):
    return request.param


def saved(name):
    return SECOND / "indexes" / f"{name}.rules"


def sorted_chains(text):
    """Without a state file, only a safe order is promised."""
    return {name: sorted(chain.specs) for name, chain in parse(text).tables[0].chains.items()}


def test_the_file_verifies_and_is_printed_flat(cli, name):
    assert shapes.shows_its_shape(name, saved(name).read_text())
    cli("verify", "-", saved(name), stdin=shapes.flat_text(name))
    assert sorted_chains(cli("save", saved(name)).stdout) == sorted_chains(shapes.flat_text(name))


@pytest.mark.parametrize("command", [["restore"], ["apply", "--index", "LIST"]], ids=lambda command: command[0])
def test_once_loaded_it_is_removed_or_gets_new_names(cli, host, tmp_path, name, command):
    host.family = parse(shapes.flat_text(name)).tables[0].family
    host.restore(shapes.flat_text(name))
    (tmp_path / "flat").write_text(host.save())
    host.restore(saved(name).read_text())
    cli(*command, "--backend", host.name, "--state-dir", host.state_dir)
    assert not OLD_NAME.search(host.save())
    assert ("RD-" in host.save()) == (command[0] == "apply")
    cli("verify", "flat", "-", stdin=host.save())
