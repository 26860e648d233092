"""Saved rules that still hold an index are named, with a command that flattens them."""

import re
import shlex

from reorderd.cli.saved_files import warnings_about_saved_files
from tests.helpers import dump


def test_the_named_command_flattens_the_file(cli, tmp_path):
    (folder := tmp_path / "etc/iptables").mkdir(parents=True)
    (folder / "flat").write_text(dump(*(f"INPUT -s 10.0.0.{n}/32 -j DROP" for n in range(64)), chains=["RD-mine"]))
    for name in ("rules.v4", "old rules"):
        cli("plan", folder / "flat", "--index", "INPUT", "--output", folder / name)
    said = "\n".join(warnings_about_saved_files(tmp_path))
    assert (said.count("WARNING"), said.count("netfilter-persistent save")) == (2, 1)
    for command in re.findall(r"run: sudo reorderd (.*)", said):
        cli(*shlex.split(command))
    assert list(warnings_about_saved_files(tmp_path)) == []
