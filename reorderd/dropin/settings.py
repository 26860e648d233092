"""The two settings that the drop-in needs, read from a config that may be missing or wrong in any other way.

A daemon goes on with its old settings when the config breaks, so bans and unbans must go on too. Loading YAML takes
longer than a check may, so plain lines skip it.
"""

import os

from reorderd.locations import CONFIG, CONFIG_VARIABLE, STATE_DIR

_DEFAULTS = {"backend": "auto", "state_dir": STATE_DIR}
_BACKENDS = ("auto", "legacy", "nft")


class Settings:
    """`backend` is None if the config does not tell, and `trouble` says why `state_dir` may not be the daemon's."""

    def __init__(self, backend: str | None, state_dir: str, trouble: str | None = None) -> None:
        self.backend, self.state_dir, self.trouble = backend, state_dir, trouble


def config_path() -> str | None:
    return os.environ.get(CONFIG_VARIABLE) or (CONFIG if os.path.exists(CONFIG) else None)


def _plain_setting(text: bytes, key: str) -> str | None:
    """Return the value, or None unless each line that names the key is beyond doubt."""
    lines = (line.partition(" #")[0].rstrip(" ") for line in text.decode("latin-1").splitlines())
    named = [line for line in lines if not line.lstrip().startswith("#") and (key in line or "\0" in line)]
    if not named:
        return _DEFAULTS[key]
    value = named[0].removeprefix(f"{key}: ")
    if value[:1] in ("'", '"') and value[-1] == value[0]:
        value = value[1:-1]
    is_plain = value.isascii() and value.translate(dict.fromkeys(b"/._-")).isalnum() and value != named[0]
    is_valid = value in _BACKENDS if key == "backend" else value.startswith("/")
    return value if is_plain and is_valid and len(set(named)) == 1 else None


def _yaml_setting(text: bytes, key: str) -> str | None:
    """Return the value as the config's own reader gives it, from the whole file or else from the key's line alone."""
    from reorderd.dropin.launch import allow_all_imports

    allow_all_imports()
    try:
        from reorderd.config import parse_config
        from reorderd.errors import InputError
    except ImportError:
        return None
    whole = text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    own_lines = "\n".join(
        line for line in whole.splitlines() if line.startswith(key) and line.partition(":")[2].strip()
    )
    for part in filter(None, (whole, own_lines)):
        try:
            return str(getattr(parse_config(part), key))
        except InputError:
            continue
    return None


def settings_in(text: bytes) -> dict[str, str | None]:
    """Return each of the two settings, or None for one that cannot be read."""
    return {key: _plain_setting(text, key) or _yaml_setting(text, key) for key in _DEFAULTS}


def read_settings() -> Settings:
    if not (path := config_path()):
        return Settings("auto", STATE_DIR)
    try:
        with open(path, "rb") as file:
            found = settings_in(file.read(1 << 20))
        why = "`reorderd check-config` tells why"
    except OSError as error:
        found, why = dict.fromkeys(_DEFAULTS), str(error.strerror)
    if state_dir := found["state_dir"]:
        return Settings(found["backend"], state_dir)
    return Settings(found["backend"], STATE_DIR, f"`state_dir` cannot be read from {path} ({why})")
