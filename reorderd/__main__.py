"""The entry point. The drop-in commands go round the command line's own imports, which take longer than they do."""

import os
import sys

from reorderd.dropin import TOOLS


def main() -> None:
    if len(sys.argv) > 1 and sys.argv[1] in TOOLS:
        from reorderd.dropin.main import run

        os._exit(run(sys.argv[1], sys.argv[2:]))  # Tidying up would take a tenth of the time.
    from reorderd.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
