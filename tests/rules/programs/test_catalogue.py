from reorderd.rules.programs.catalogue import PROGRAMS
from tests.helpers import ROOT


def test_the_manual_names_each_program_and_marks_those_that_were_run():
    page = " ".join((ROOT / "docs/programs.md").read_text().split())
    for program in (program for program in PROGRAMS if program.name != "libvirt or LXC"):
        assert program.name in page
        assert (f"{program.name}†" in page) == (program.known == "run"), program.name
