"""The two settings that every command needs. Loading YAML takes longer than a check may, so plain lines skip it."""

import os

from reorderd.locations import CONFIG, CONFIG_VARIABLE, STATE_DIR

_DEFAULTS = {"backend": "auto", "state_dir": STATE_DIR}
_VALUES = {"backend": ("auto", "legacy", "nft"), "state_dir": ("/",)}


def config_path() -> str | None:
    return os.environ.get(CONFIG_VARIABLE) or (CONFIG if os.path.exists(CONFIG) else None)


def plain_settings(text: bytes) -> dict[str, str] | None:
    """None unless each line that names one of them is beyond doubt."""
    found: dict[str, str] = {}
    for line in text.decode("latin-1").splitlines():
        setting = line.partition(" #")[0].rstrip(" ")
        if line.lstrip().startswith("#") or not ("\0" in line or any(key in setting for key in _DEFAULTS)):
            continue
        key, _, value = setting.partition(": ")
        is_plain = value.isascii() and value.translate(dict.fromkeys(b"/._-")).isalnum()
        if key in found or not is_plain or not value.startswith(_VALUES.get(key, ())):
            return None
        found[key] = value
    return _DEFAULTS | found if found.get("backend", "auto") in _VALUES["backend"] else None


def read_settings() -> dict[str, str]:
    if not (path := config_path()):
        return _DEFAULTS
    try:
        with open(path, "rb") as file:
            settings = plain_settings(file.read(1 << 20))
    except OSError:
        settings = None
    if settings:
        return settings
    from reorderd.dropin.launch import allow_all_imports

    allow_all_imports()
    from pathlib import Path

    from reorderd.config import load_config

    config = load_config(Path(path))
    return {"backend": config.backend, "state_dir": str(config.state_dir)}
