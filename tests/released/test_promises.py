"""What the releases offered still works, and what they wrote still opens. `record.py` made the fixtures."""

import doctest
import json
import pkgutil
import re
import shutil

import pytest

from reorderd.config import Config, load_config
from reorderd.service.memory.state import StateFile
from tests.released import observe
from tests.released.observe import RELEASES

FAMILIES = ("ipv6", "ipv4")


def lost(name, facts):
    recorded = [(release / f"{name}.txt").read_text().splitlines() for release in RELEASES]
    assert len(recorded[2]) > len(recorded[1]) > len(recorded[0]) > 100
    return sorted(set().union(*recorded) - facts)


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def test_its_flags_config_keys_and_signatures_remain():
    assert lost("interface", observe.interface()) == []


def test_its_json_fields_and_exit_codes_remain_for_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert lost("files", observe.on_files()) == []


def test_its_json_fields_exit_codes_metrics_and_routes_remain_on_the_kernel(host):
    assert lost(f"{host.name}/live", observe.on_the_kernel(host)) == []


def test_its_api_examples_run(release):
    text = (release / "python-api.md").read_text().replace("```", "\n")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "released", None, 0))
    assert result.attempted > 15
    assert not result.failed


def test_the_import_paths_in_its_manual_remain():
    table = (observe.THIRD / "python-api.md").read_text().partition("## The longer import paths")[2]
    rows = [re.findall(r"`(.*?)`", row) for row in table.splitlines() if "`" in row]
    assert len([pkgutil.resolve_name(f"{module}:{name}") for module, *names in rows for name in names]) == 19


def test_its_example_config_still_shows_the_defaults(release, tmp_path):
    path = tmp_path / "uncommented.yaml"
    path.write_text(re.sub(r"(?m)^#(?=\w+:)", "", (release / "reorderd.yaml").read_text()))
    assert load_config(path) == load_config(release / "reorderd.yaml") == Config()


def leaves(value, path=()):
    if isinstance(value, dict):
        return [leaf for key, inner in value.items() for leaf in leaves(inner, (*path, key))]
    return [(path, value)]


@pytest.mark.parametrize("backend", ["legacy", "nft"])
def test_its_state_file_opens_whole(release, backend, tmp_path):
    written = release / backend / "state/state.json"
    copy = StateFile(shutil.copy(written, tmp_path / "state.json"))
    copy.save(copy.load(set_aside=False))
    kept = leaves(json.loads(copy.path.read_text()))
    assert [leaf for leaf in leaves(json.loads(written.read_text())) if leaf not in kept] in ([], [(("version",), 1)])


def rules_by_table(text):
    tables = re.findall(r"(?ms)^\*(\w+)\n(.*?)^COMMIT", text)
    return {name: [line.strip() for line in re.findall(r"(?m)^\[\d+:\d+\] (.*)", body)] for name, body in tables}


def live_rules(host):
    return [rules_by_table(host.save()) for host.family in FAMILIES]


def recorded_rules(host, stem):
    return [rules_by_table((host.recorded / f"{stem}.{family}").read_text()) for family in FAMILIES]


@pytest.fixture
def upgraded(host, release):
    """The firewall and the state directory as the release left them."""
    host.recorded = release / host.name
    for host.family in FAMILIES:
        host.restore((host.recorded / f"reordered.{host.family}").read_text())
    shutil.copytree(host.recorded / "state", host.state_dir)
    host.state_dir.chmod(0o700)
    assert live_rules(host) == recorded_rules(host, "reordered") != recorded_rules(host, "original")
    return host


def test_its_state_directory_restores_the_original_order(upgraded):
    assert "as near" not in upgraded.reorderd("restore")
    assert live_rules(upgraded) == recorded_rules(upgraded, "original")


def test_its_pause_holds_and_the_way_back_outlasts_a_new_daemons_commits(upgraded):
    daemon = upgraded.start("--apply")
    status = json.loads(upgraded.reorderd("status", "--json"))
    assert status["paused"]
    assert status["last_commit"]["chains"] == ["INPUT"]
    upgraded.reorderd("resume")
    upgraded.heat(7005)
    upgraded.reorderd("restore")
    assert live_rules(upgraded) == recorded_rules(upgraded, "original")
    assert "damaged" not in daemon.log()


@pytest.mark.parametrize("backend", ["legacy", "nft"])
@pytest.mark.parametrize("later", RELEASES[1:], ids=lambda release: release.name)
def test_the_later_releases_left_a_live_index_and_a_state_file_of_version_2(later, backend):
    assert json.loads((later / backend / "state/state.json").read_text())["version"] == 2
    assert all(" RD-" in (later / backend / f"reordered.{family}").read_text() for family in FAMILIES)
