"""The manual and the example config say what the code does."""

import doctest
import re

import click

from reorderd.cli.main import reorderd
from reorderd.config import PARSERS, Config, parse_config
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, RuleState
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FOLDERS = (".ci", "benchmarks", "debian", "deploy", "docs", "reorderd", "scripts", "systemd", "tests", "vagrant")
MADE_BY_A_BUILD = ("dist/", ".venv/")
# A relative path that starts with a name, unlike 10.0.0.0/8, or a source file by itself.
REPOSITORY_PATH = re.compile(r"\.?[a-z][\w-]*/[\w./-]*|[\w-]+\.(?:py|sh|md|toml)")


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_the_example_config_shows_every_key_with_its_default():
    text = re.sub(r"(?m)^#(?=\w+:)", "", (ROOT / "deploy/reorderd.yaml").read_text())
    assert set(re.findall(r"(?m)^(\w+):", text)) == set(PARSERS)
    assert parse_config(text) == Config()


def test_every_key_command_and_flag_is_documented():
    assert set(re.findall(r"(?m)^\| `(\w+)`", page("configuration.md"))) == set(PARSERS)
    context, text = click.Context(reorderd), page("commands.md")
    for name in reorderd.list_commands(context):
        assert f"reorderd {name}" in text
        for parameter in reorderd.get_command(context, name).params:
            assert not isinstance(parameter, click.Option) or parameter.opts[0] in text


def test_the_safety_page_has_every_extension_under_its_kind():
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in page("safety.md").splitlines() if line[:3] == "| `"
    ]
    listed = {name: row for row in rows for name in re.findall(r"`(\w+)`", row[0])}
    assert set(listed) == set(MATCHES) | set(TARGETS)
    for name, extension in (MATCHES | TARGETS).items():
        if extension.state is not RuleState.NONE:
            assert extension.state.value in listed[name], name
        assert all(written.name in " ".join(listed[name][1:]) for written in extension.writes), name
        assert extension.flow is None or extension.flow.value in listed[name], name


def test_the_api_examples_run():
    examples = doctest.DocTestParser().get_doctest(page("python-api.md").replace("```", "\n"), {}, "api", None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted > 5
    assert not result.failed


def prose_of(path):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", path.read_text())


def anchors_of(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(path))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, source):
    name, _, anchor = link.partition("#")
    target = source.parent / name if name else source
    return target.exists() and (not anchor or anchor in anchors_of(target))


def test_links_lead_to_a_file_and_a_heading():
    links = [(link, path) for path in PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(path))]
    assert any("#" in link for link, _ in links)
    assert [f"{path.name}: {link}" for link, path in links if not leads_somewhere(link, path)] == []


def test_the_paths_that_the_manual_names_exist():
    """A page may leave out the leading folders, as in `kernel/backend.py` or `names.py`."""
    files = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*")]
    known = [f"/{path.relative_to(ROOT)}" for path in (*files, *ROOT.iterdir())]
    spans = [(span, path) for path in PAGES for span in re.findall(r"`([^`]+)`", prose_of(path))]
    named = {(word, path.name) for span, path in spans for word in span.split() if REPOSITORY_PATH.fullmatch(word)}
    assert ("deploy/install.sh", "deployment.md") in named
    missing = {(word, name) for word, name in named if not any(one.endswith("/" + word.rstrip("/")) for one in known)}
    assert {(word, name) for word, name in missing if not word.startswith(MADE_BY_A_BUILD)} == set()


def test_shell_completion_offers_commands_and_choices(cli, monkeypatch):
    for words, expected in (("reorderd res", "restore"), ("reorderd plan --algorithm s", "sidney")):
        monkeypatch.setenv("_REORDERD_COMPLETE", "bash_complete")
        monkeypatch.setenv("COMP_WORDS", words)
        monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
        assert expected in cli().output
