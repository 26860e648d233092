"""What the drop-in reads by its own quick means agrees with the rest of reorderd."""

import pytest

from reorderd.config import parse_config
from reorderd.dropin import recorded_order
from reorderd.dropin.arguments import Command
from reorderd.dropin.guard_tree import is_guard_chain
from reorderd.dropin.settings import settings_in
from reorderd.locations import is_drop_in
from reorderd.rules.guard_names import guard_name
from reorderd.rules.model import FAMILIES, OPAQUE_PREFIX, TABLE_NAMES
from reorderd.service.memory import state_json
from tests.helpers import ROOT


def test_its_copies_of_the_state_format_are_current():
    assert recorded_order.OPAQUE_PREFIX == OPAQUE_PREFIX
    assert (state_json.FAMILIES, set(state_json.TABLES)) == (FAMILIES, set(TABLE_NAMES))


def test_it_knows_guard_chains_from_their_like():
    assert all(is_guard_chain(guard_name("INPUT", "-s 10.0.0.0/8", n, rank=n % 4)) for n in range(50))
    assert not any(map(is_guard_chain, ["RD-", "RD-aaaaaaaaaaaaaaaaa", "RD-" + "a" * 25, "j" * 28]))


@pytest.mark.parametrize(
    "text", [(ROOT / "deploy/reorderd.yaml").read_text(), "backend: nft # why\r\nstate_dir: /srv/a.b-c\n", ""]
)
def test_plain_settings_are_read_as_the_config_reads_them(text):
    config = parse_config(text)
    assert settings_in(text.encode()) == {"backend": config.backend, "state_dir": str(config.state_dir)}


@pytest.mark.parametrize(
    ("text", "backend", "state_dir"),
    [
        ("backend: 'nft'\nstate_dir: /a b\nintervall: 3", "nft", "/a b"),
        ("{backend: nft, state_dir: /a}", "nft", "/a"),
        ("backend:\n  nft\nstate_dir: /a", "nft", "/a"),
        ("index: [\nbackend: nftables\nstate_dir: /a", None, "/a"),
        ("backend: nft\nstate_dir: /a\nstate_dir: /b", "nft", None),
        ("index:\n- backend\nstate_dir: /a", "auto", "/a"),
    ],
)
def test_each_setting_is_read_whatever_else_is_wrong(text, backend, state_dir):
    assert settings_in(text.encode()) == {"backend": backend, "state_dir": state_dir}


@pytest.mark.parametrize(
    ("line", "in_doubt"),
    [
        ("-D X -m foo --bar -tnat", True),
        ("-D X -m foo --bar -t -j DROP", True),
        ("-D X -m foo --bar -h", True),
        ("-m foo --bar -F -D X", True),
        ("-m foo --pat -D X", True),
        ("-D X -m foo --bar -- -t nat", True),
        ("-D X -p tcp --syn -t mangle -m recent --rcheck -w -j DROP", False),
        ("-D X -m comment --comment -tnat -m tcp --syn ! --dport 1 --rsource -j DROP", False),
    ],
)
def test_a_word_that_may_be_an_extensions_value_leaves_doubt(line, in_doubt):
    assert Command(line.split()).is_in_doubt == in_doubt


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("-w 5 -tnat -nvL OUTPUT 0x10", ("L", "nat", "OUTPUT", 16)),
        ("-m comment --comm -F --delete=X -j DROP", ("D", "filter", "X", None)),
        ("-m policy --pol ipsec --ins X 010", ("I", "filter", "X", 8)),
        ("-m recent --set -D X", ("D", "filter", "X", None)),
        ("-L A -Z B", ("L", "filter", "B", None)),
        ("-D X 1 -j LOG --log-prefix -t --help", ("", "filter", "X", 1)),
        ("-D X 1_0", ("D", "filter", "X", 0)),
    ],
)
def test_arguments_are_read_as_getopt_reads_them(line, expected):
    command = Command(line.split())
    assert (command.action, command.table, command.chain, command.number) == expected


def test_the_directory_is_made_but_never_over_another_command(cli, tmp_path):
    assert cli("drop-ins", "bin").stdout == f"{tmp_path}/bin\n"
    assert all(is_drop_in(path) and path.stat().st_mode & 0o111 for path in (tmp_path / "bin").iterdir())
    assert len(list((tmp_path / "bin").iterdir())) == 6
    (tmp_path / "bin/ip6tables").write_text("mine")
    assert "never replaced" in cli("drop-ins", "bin", status=2).output
    assert (tmp_path / "bin/ip6tables").read_text() == "mine"
