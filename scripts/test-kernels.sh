#!/bin/sh
# Runs the kernel tests on Debian's kernels, each in a guest. Needs root.
# Usage: test-kernels.sh "5.10 6.1 6.12" [PYTEST-ARGUMENTS]
set -eu
cd "$(dirname "$0")/.."
[ "$(id -u)" = 0 ] || { echo "This needs root: sudo make test-kernels" >&2; exit 1; }
versions=$1 failed='' accelerator=''
shift
for version in $versions; do scripts/kernel.sh "$version" >/dev/null; done

[ -t 1 ] || set -- --color=no "$@"
# The guest cannot keep what Python compiles, and is slow at it. This also finds wrong arguments before any boot.
set -- .venv/bin/python -m pytest -p tests.kernel.sampling -p no:cacheprovider -o testpaths=tests/kernel "$@"
.venv/bin/python -m compileall -q reorderd
listing=$(env -u PYTHONDONTWRITEBYTECODE "$@" --collect-only -q 2>&1) || { echo "$listing" >&2; exit 2; }

for version in $versions; do
    kernel=$(scripts/kernel.sh "$version")
    accelerator=${accelerator:-$(scripts/accelerator.sh "$kernel")}
    echo "== $version, with $accelerator"
    scripts/guest.sh "$kernel" "$accelerator" env CI=true "REORDERD_LONG=${REORDERD_LONG:-}" \
        sh -c 'echo "uname -r: $(uname -r)" && exec scripts/isolated.sh "$@"' sh "$@" || failed="$failed $version"
done
[ -z "$failed" ] || { echo "Failed on:$failed" >&2; exit 1; }
