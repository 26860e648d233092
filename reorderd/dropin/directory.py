"""Making the directory of drop-ins."""

import shlex
import sys
from pathlib import Path

from reorderd.dropin import TOOLS
from reorderd.errors import InputError
from reorderd.files import write_atomically
from reorderd.locations import is_drop_in

DEFAULT_DIRECTORY = Path(sys.prefix, "lib/reorderd/bin")


def make_drop_ins(directory: Path, python: str = sys.executable, home: Path = Path(__file__).parents[2]) -> None:
    """They run `python`, with this package from `home`. Those that are up to date are not touched."""
    template = Path(__file__).with_name("drop-in.sh").read_text()
    paths = [directory / tool for tool in TOOLS]
    try:
        for path in paths:
            if path.is_symlink() or (path.exists() and not is_drop_in(str(path))):
                raise InputError(f"{path} is not a drop-in, and is never replaced. Name another directory")
        directory.mkdir(0o755, parents=True, exist_ok=True)
        for path in paths:
            script = template.replace("@TOOL@", path.name).replace("@PYTHON@", shlex.quote(python))
            text = script.replace("@HOME@", shlex.quote(str(home))).encode("utf-8", "surrogateescape")
            if not path.exists() or path.read_bytes() != text:
                write_atomically(path, text)
                path.chmod(0o755)
    except OSError as error:
        raise InputError(
            f"cannot make the drop-ins in {directory}: {error.strerror}. Use sudo, or name another directory"
        ) from error
