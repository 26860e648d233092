"""The Debian package's sources agree with the project's. tests/container/ builds and installs it."""

import fnmatch
import re
import sys
import tomllib

import click

from reorderd import __version__
from reorderd.cli.main import reorderd
from tests.helpers import ROOT
from tests.kernel.host import run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
DEBIAN_NAMES = {"python-iptables": "iptables", "pyyaml": "yaml", "systemd-python": "systemd"}


def test_the_changelog_has_this_version():
    assert (ROOT / "debian/changelog").read_text().startswith(f"reorderd ({__version__}) ")


def test_the_package_depends_on_what_the_wheel_does():
    requirements = PROJECT["project"]["dependencies"] + PROJECT["project"]["optional-dependencies"]["systemd"]
    wheel = [re.match(r"([\w-]+)>=([\d.]+)", requirement).groups() for requirement in requirements]
    package = re.findall(r"python3-([\w-]+) \(>= (?:\d+:)?([\d.]+)\)", (ROOT / "debian/control").read_text())
    assert dict(package) == {DEBIAN_NAMES.get(name, name): minimum for name, minimum in wheel}


def test_every_file_of_the_product_gets_packed():
    patterns = ["*.py", *PROJECT["tool"]["setuptools"]["package-data"]["*"]]
    for path in (ROOT / "reorderd").rglob("[!.]*"):
        if path.is_file() and path.suffix != ".pyc":
            assert any(fnmatch.fnmatch(path.name, pattern) for pattern in patterns), path


def test_the_manual_page_has_every_command_and_flag():
    page = run(sys.executable, ROOT / "scripts/manual_page.py").replace("\\&", "").replace("\\-", "-")
    sections = {section.split()[0]: section for section in page.split(".SS reorderd ")[1:]}
    context = click.Context(reorderd)
    assert list(sections) == reorderd.list_commands(context)
    for name, section in sections.items():
        for parameter in reorderd.get_command(context, name).params:
            assert not isinstance(parameter, click.Option) or parameter.hidden or parameter.opts[0] in section
