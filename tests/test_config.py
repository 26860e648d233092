from pathlib import Path

import pytest

from reorderd.config import Address, Config, load_config, parse_config
from reorderd.errors import InputError

TEXT = """\
# Für den Router
apply: yes
interval: 0.5  # seconds
tables: [filter, nat]
exclude: no
include:
  - "*-in"
listen: "[::1]:9000"
seed:
state_dir: /srv/reorderd
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_as_editors_save_it(encoding, newline, tmp_path):
    (tmp_path / "config").write_bytes(TEXT.rstrip().replace("\n", newline).encode(encoding))
    assert load_config(tmp_path / "config") == Config(
        apply=True,
        interval=0.5,
        tables=("filter", "nat"),
        exclude=("no",),
        include=("*-in",),
        listen=Address("::1", 9000),
        state_dir=Path("/srv/reorderd"),
    )


def test_an_empty_config_is_a_dry_run():
    assert parse_config("# nothing\n") == parse_config("---\n") == Config(apply=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("apply: true\nintervall: 3", "line 2: unknown key `intervall`; did you mean `interval`"),
        ("min-commit-interval: 3", "did you mean `min_commit_interval`"),
        ("interval: 1\ninterval: 2", "line 2: `interval` is set twice"),
        ("interval: soon", "line 1: `interval` is `soon`, but must be a number"),
        ("interval: nan", "must be a number"),
        ("interval: 0", "must be a number"),
        ("interval: [1]", "takes one value"),
        ("apply: maybe", "true or false"),
        ("tables:\n - filter\n - magle", "line 3: .*did you mean `mangle`"),
        ("tables: []", "nothing to manage"),
        ("listen: 9877", "HOST:PORT"),
        ("exclude: [*-in]", "line 1: not valid YAML.*in quotes"),
        ("apply: true\n\tinterval: 1", "line 2: not valid YAML"),
        ("\n\nexclude: \x07", "line 3: a control character"),
        ("```yaml\napply: true\n```", "line 1: not valid YAML.*Delete the ``` lines"),
        ("- apply", "line 1: expected lines like"),
        ("[" * 5000, "not valid YAML"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_mistakes_name_their_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_config(text)


@pytest.mark.parametrize(
    "line",
    [
        "apply:{}false",
        "apply{}: false",
        "{}apply: false",
        "apply: false{}",
        "apply: false{}# not yet",
        "exclude: {}web",
        "exclude: [web,{}mail]",
        'exclude: "web{}"',
        "exclude: web{}# by hand",
        "state_dir: /srv/state{}",
        "state_dir: /srv/state{}# a large disk",
        "{}",
    ],
)
@pytest.mark.parametrize(
    ("char", "name"),
    [("\xa0", "no-break space"), ("\udca0", "no-break space"), ("\u200b", "zero width"), ("\u3000", "ideographic")],
)
@pytest.mark.parametrize("first", ["# a\xa0comment", "interval: 3"])
def test_an_invisible_character_is_named_with_its_place(first, line, char, name):
    with pytest.raises(InputError, match=f"Line 2 has an invisible {name}.* column {line.index('{') + 1},"):
        parse_config(f"{first}\n{line.format(char)}\n")


def test_invisible_characters_that_are_meant_or_harmless():
    text = 'exclude: "a\\u00a0b" # c\xa0d\nstate_dir: /srv/a\u3000b\ninterval: 3\xa0\n'
    assert parse_config(text) == Config(exclude=("a\xa0b",), state_dir=Path("/srv/a\u3000b"), interval=3)
