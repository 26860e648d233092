#!/bin/sh
# Runs the tests on other versions of iptables, Python and the libraries, all from Debian's packages. Needs root.
# Usage: test-versions.sh "debian12 debian13 iptables1.8.7" [PYTEST-ARGUMENTS]
set -eu
cd "$(dirname "$0")/.."

# shellcheck source=scripts/inside-tree.sh
. scripts/inside-tree.sh

run_inside() {
    tree=$1 peers=$2 old_iptables=$3 scratch=$4
    shift 4
    lay_out "$tree" "$scratch"
    mkdir "$root/src/.venv"
    echo /src >"$root/usr/lib/python3/dist-packages/reorderd.pth"
    cp -a "$peers" "$root/src/.venv/peers"
    [ -z "$old_iptables" ] || cp "$old_iptables"/*.deb "$root/srv"
    # shellcheck disable=SC2016
    enter CI=true REORDERD_LONG="${REORDERD_LONG:-}" sh -ec '
        if ls /srv/*.deb >/dev/null 2>&1; then dpkg --install /srv/*.deb >/tmp/log 2>&1 || { cat /tmp/log; exit 1; }; fi
        iptables --version
        python3 --version
        scripts/isolated.sh python3 -m pytest -q "$@"' sh "$@"
}

if [ "$1" = --inside ]; then
    shift
    run_inside "$@"
fi

[ "$(id -u)" = 0 ] || { echo "This needs root: sudo make test-versions" >&2; exit 1; }
systems=$1 failed=
shift
scratch=$(mktemp -d)
trap 'rmdir "$scratch"' EXIT
for system in $systems; do
    release=bookworm old_iptables='' paths=tests
    case $system in
        debian12) ;;
        debian13) release=trixie ;;
        iptables1.8.7) old_iptables=$(scripts/tree.sh iptables bullseye) paths=tests/kernel ;;
        *) echo "Choose from debian12, debian13 and iptables1.8.7, not $system." >&2; exit 2 ;;
    esac
    tree=$(scripts/tree.sh suite "$release")
    peers=$(scripts/tree.sh peers "$release")
    echo "== $system"
    # Paths among the arguments replace `testpaths`, and a later -n replaces this one.
    unshare --mount --net --pid --fork --kill-child \
        scripts/test-versions.sh --inside "$tree" "$peers" "$old_iptables" "$scratch" \
        -n 2 -o "testpaths=$paths" "$@" || failed="$failed $system"
done
[ -z "$failed" ] || { echo "Failed on:$failed" >&2; exit 1; }
