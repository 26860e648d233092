"""The start of a drop-in's Python, which skips the search for installed packages until one is needed."""

import sys


def allow_all_imports() -> None:
    if "site" not in sys.modules:
        import os
        import site

        site.main()
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
