#!/bin/sh
# Runs a command as root of a network namespace with no route out and its own xtables lock.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
set -- env "PATH=$PATH:/usr/sbin:/sbin" "XTABLES_LOCKFILE=$scratch/xtables.lock" "$@"

if [ "$(id -u)" = 0 ]; then
    unshare --net "$@"
elif unshare --user --map-root-user --net true 2>/dev/null; then
    unshare --user --map-root-user --net "$@"
else
    echo "This machine allows no user namespaces; using sudo instead." >&2
    sudo unshare --net env PYTHONDONTWRITEBYTECODE=1 PYTEST_ADDOPTS="-p no:cacheprovider" "$@"
fi
