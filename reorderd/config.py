"""The settings, and reading them from YAML."""

import difflib
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from reorderd.errors import InputError
from reorderd.locations import CONFIG, STATE_DIR
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Family
from reorderd.text import INVISIBLE, invisible_hint, matches_any, printable, read_text, shorten, source_name

DEFAULT_PATH = Path(CONFIG)
DEFAULT_STATE_DIR = Path(STATE_DIR)
BACKENDS = ("auto", "legacy", "nft")
ALGORITHMS = ("mrf", "rand", "sidney")
_MAX_BYTES = 1 << 20
_YEAR = 365 * 86400

Parser = Callable[[Any], Any]
"""Takes a value's text, or a list of texts. Raises ValueError with what was expected."""


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class _Unset(float):
    """A default that can be told from the same number given by the user."""


def _did_you_mean(word: str, choices: Collection[str], cutoff: float = 0.6) -> str:
    nearest = difflib.get_close_matches(word.lower(), choices, 1, cutoff)
    return f"; did you mean `{nearest[0]}`?" if nearest else ""


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "on", "off"):
        raise ValueError("true or false")
    return text.lower() in ("true", "yes", "on")


def _number(lowest: float, highest: float, kind: Callable[[str], float] = float) -> Parser:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            raise ValueError(f"a {'whole ' * (kind is int)}number from {lowest} to {highest}")
        return value

    return parse


def _one_of(*choices: str) -> Parser:
    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError(f"one of {', '.join(choices)}{_did_you_mean(text, choices)}")
        return text

    return parse


def _address(text: str) -> Address | None:
    if text.lower() in ("off", "false", "no"):
        return None
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", text, re.ASCII)
    if not found or int(found[3]) > 65535:
        raise ValueError("HOST:PORT, such as 127.0.0.1:9877 or [::1]:9877, or off")
    return Address(found[1] or found[2], int(found[3]))


def _path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("a path")
    return Path(text)


def _setting(default: Any, parser: Parser) -> Any:
    return field(default=default, metadata={"parser": parser})


@dataclass(frozen=True, kw_only=True)
class Config:
    """docs/configuration.md describes each key. A key whose default is a tuple takes a list."""

    apply: bool = _setting(False, _flag)
    backend: str = _setting("auto", _one_of(*BACKENDS))
    families: tuple[Family, ...] = _setting(FAMILIES, _one_of(*FAMILIES))
    tables: tuple[str, ...] = _setting(("filter",), _one_of(*TABLE_NAMES))
    include: tuple[str, ...] = _setting(("*",), str)
    exclude: tuple[str, ...] = _setting((), str)
    manage: tuple[str, ...] = _setting((), str)
    index: tuple[str, ...] = _setting((), str)
    drop_in: tuple[str, ...] = _setting((), str)
    preserve_accounting: bool = _setting(False, _flag)
    allow_state_reset: bool = _setting(False, _flag)
    algorithm: str = _setting("mrf", _one_of(*ALGORITHMS))
    seed: int | None = _setting(None, _number(0, 2**64, int))
    interval: float = _setting(_Unset(10.0), _number(0.001, 86400))
    min_commit_interval: float | None = _setting(None, _number(0, _YEAR))
    half_life_polls: float = _setting(2.0, _number(0.1, 100_000))
    min_saving: float = _setting(0.05, _number(0, 1))
    payback_seconds: float = _setting(3600.0, _number(0.001, _YEAR))
    plan_budget: float = _setting(5.0, _number(0, 3600))
    lock_timeout: float = _setting(2.0, _number(0, 60))
    command_timeout: float = _setting(10.0, _number(0.01, 600))
    listen: Address | None = _setting(Address("127.0.0.1", 9877), _address)  # noqa: RUF009
    top_rules: int = _setting(0, _number(0, 1000, int))
    state_dir: Path = _setting(DEFAULT_STATE_DIR, _path)  # noqa: RUF009

    @property
    def slows_down(self) -> bool:
        """Whether the daemon may poll less often while nothing changes: only if nobody has set `interval`."""
        return isinstance(self.interval, _Unset)

    @property
    def commit_spacing(self) -> float:
        return 3 * self.interval if self.min_commit_interval is None else self.min_commit_interval

    @property
    def decay(self) -> float:
        """What is left of the traffic history after one interval."""
        return math.pow(0.5, 1 / self.half_life_polls)


PARSERS: dict[str, Parser] = {setting.name: setting.metadata["parser"] for setting in fields(Config)}
_LISTS = {setting.name for setting in fields(Config) if type(setting.default) is tuple}


def load_config(path: Path) -> Config:
    return parse_config(read_text(path, _MAX_BYTES), source_name(path))


def parse_config(text: str, source: str = "the config") -> Config:
    """Read the settings. Values are read from their text, so that YAML's guesses (a chain named `no`) do no harm."""
    # YAML refuses bytes that are not UTF-8, though in a comment they do no harm.
    text = re.sub(r"(?m)(?:^|(?<=\s))#.*", lambda comment: printable(comment[0]), text.replace("\r\n", "\n"))
    try:
        return _read_settings(text, source)
    except InputError as error:
        hints = (invisible_hint(line, f"Line {number}") for number, line in enumerate(text.split("\n"), 1))
        raise InputError(f"{error}{next(filter(None, hints), '')}".replace("?. ", "? ")) from error


def _read_settings(text: str, source: str) -> Config:
    root = _compose(text, source)
    if root is None or _is_null(root):
        return Config()
    if not isinstance(root, yaml.MappingNode):
        raise _error(source, root, "expected lines like `interval: 10`")
    settings: dict[str, Any] = {}
    seen = set()
    for key, node in root.value:
        name = key.value if isinstance(key, yaml.ScalarNode) else "?"
        if name not in PARSERS:
            raise _error(source, key, f"unknown key `{shorten(name, 40)}`{_did_you_mean(name, PARSERS, 0)}")
        if name in seen:
            raise _error(source, key, f"`{name}` is set twice")
        seen.add(name)
        if _is_null(node):
            continue
        if name not in _LISTS:
            settings[name] = _value(source, name, node)
            continue
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        settings[name] = tuple(dict.fromkeys(_value(source, name, item) for item in items))
        if not items and name in ("families", "tables", "include"):
            raise _error(source, node, f"`{name}` is empty, which leaves nothing to manage")
    return Config(**settings)


def _compose(text: str, source: str) -> yaml.Node | None:
    try:
        root: yaml.Node | None = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = ". Put a pattern that starts with * in quotes" if "alias" in str(error) else ""
        hint = hint or ". Delete the ``` lines that came with the pasted text" * text.lstrip().startswith("```")
        raise InputError(f"{source}, line {line}: not valid YAML: {error.problem}{hint}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{source}, line {line}: a control character, or text that is not UTF-8") from error
    except (RecursionError, ValueError, OverflowError) as error:
        raise InputError(f"{source}: not valid YAML: nested too deeply, or a bad escape") from error
    return root


def _is_null(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


def _value(source: str, name: str, node: yaml.Node) -> Any:
    if not isinstance(node, yaml.ScalarNode):
        raise _error(source, node, f"`{name}` takes {'a list of names' if name in _LISTS else 'one value'}")
    try:
        value = PARSERS[name](node.value)
        if _hides_a_character(value, node):
            raise ValueError("written without invisible characters")
        return value
    except ValueError as error:
        raise _error(source, node, f"`{name}` is `{shorten(node.value, 40)}`, but must be {error}") from error


def _hides_a_character(value: Any, node: yaml.ScalarNode) -> bool:
    """Detect an invisible character, with which a pattern would match no chain. An escape shows that it is meant."""
    written = (node.start_mark.buffer or "")[node.start_mark.pointer : node.end_mark.pointer].strip("\"'")
    if isinstance(value, Path):  # Inside a directory's name, it may well be meant.
        written = written[:1] + written.partition("#")[0][-1:]
    return isinstance(value, str | Path) and bool(INVISIBLE.search(written))


def _error(source: str, node: yaml.Node, problem: str) -> InputError:
    return InputError(f"{source}, line {node.start_mark.line + 1}: {problem}")


def unmatched_names(config: Config, chains: Collection[str]) -> list[str]:
    """Return a warning for each chain name in the config that fits none of these chains, with the nearest one.

    A name in `exclude` is often there just in case, so it is reported only if it looks like a misspelling.
    """
    warnings = []
    for key in ("index", "drop_in", "include", "exclude"):
        for name in getattr(config, key):
            if name != "*" and not any(matches_any(chain, [name]) for chain in chains):
                by_lower_case = {chain.lower(): chain for chain in chains}
                nearest = difflib.get_close_matches(name.lower(), by_lower_case, 1, 0.8 if key == "exclude" else 0.6)
                question = f" Did you mean {by_lower_case[nearest[0]]}?" if nearest else ""
                effect = " A chain that is not named has no index." * (key == "index")
                if nearest or key != "exclude":
                    where = f"the {' or '.join(config.tables)} table"
                    warnings.append(f"`{key}` names {name}, which fits no chain of {where}.{effect}{question}")
    return warnings
