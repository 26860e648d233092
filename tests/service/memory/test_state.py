import json
import shutil
from pathlib import Path

import pytest

from reorderd.service.memory.state import StateFile
from reorderd.service.memory.state_json import NewerStateError

VERSION_1 = Path(__file__).with_name("state-v1.json")


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "state.json"))


def test_version_1_opens_whole(path):
    file = StateFile(path)
    state = file.load()
    assert state.tables["ipv4 filter"].chains["INPUT"].original_order == [1, 0]
    file.save(state)
    assert json.loads(path.read_text()) == json.loads(VERSION_1.read_text())


def test_version_2_is_written_only_for_what_version_1_cannot_hold(path):
    file = StateFile(path)
    state = file.load()
    state.tables["ipv4 filter"].chains["INPUT"].interposed = True
    file.save(state)
    assert json.loads(path.read_text())["version"] == 2
    assert StateFile(path).load() == state


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:100],
        lambda text: "",
        lambda text: "[]",
        lambda text: text.replace("[1, 0]", "[1, 1]"),
        lambda text: text.replace("900.5", "NaN"),
        lambda text: text.replace("900.5", '"many"'),
        lambda text: text.replace("ipv4 filter", "ipv5"),
    ],
)
def test_a_damaged_file_is_set_aside(path, damage):
    damaged = damage(path.read_text())
    path.write_text(damaged)
    assert not StateFile(path).load().tables
    (aside,) = path.parent.iterdir()
    assert (aside.name.split("-")[0], aside.read_text()) == ("state.json.damaged", damaged)


def test_a_newer_version_is_refused_and_left_alone(path):
    path.write_text('{"version": 3}')
    with pytest.raises(NewerStateError, match="version 3"):
        StateFile(path).load()
    assert path.read_text() == '{"version": 3}'


def test_another_writer_is_noticed(path):
    ours, theirs = StateFile(path), StateFile(path)
    ours.load()
    assert not ours.is_newer_than_memory()
    theirs.save(theirs.load())
    assert ours.is_newer_than_memory()
