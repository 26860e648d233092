"""The start of a drop-in's Python, which skips the search for installed packages until one is needed."""

import os
import sys


def allow_all_imports() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "site" not in sys.modules:
        import site

        site.main()
