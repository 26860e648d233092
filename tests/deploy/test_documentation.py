"""The manual and the example config say what the code does."""

import doctest
import re

import click

from reorderd.cli.main import reorderd
from reorderd.config import PARSERS, Config, parse_config
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, State
from tests.helpers import ROOT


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
        if extension.state is not State.NONE:
            assert extension.state.value in listed[name], name
        assert all(written.name in " ".join(listed[name][1:]) for written in extension.writes), name
        assert extension.flow is None or extension.flow.value in listed[name], name


def test_the_api_examples_run():
    examples = doctest.DocTestParser().get_doctest(page("python-api.md").replace("```", "\n"), {}, "api", None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted > 5
    assert not result.failed


def test_links_between_pages_lead_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", path.read_text()):
            assert (path.parent / target).exists(), f"{path.name}: {target}"


def test_shell_completion_offers_commands_and_choices(cli, monkeypatch):
    for words, expected in (("reorderd res", "restore"), ("reorderd plan --algorithm s", "sidney")):
        monkeypatch.setenv("_REORDERD_COMPLETE", "bash_complete")
        monkeypatch.setenv("COMP_WORDS", words)
        monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
        assert expected in cli().output
