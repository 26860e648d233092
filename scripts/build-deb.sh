#!/bin/sh
# Builds reorderd_VERSION_all.deb from a copy of the checkout, and prints its path.
# Usage: build-deb.sh [DIRECTORY [VERSION-SUFFIX]]
set -eu
umask 022
checkout=$(cd "$(dirname "$0")/.." && pwd)
output=${1:-$checkout/dist} suffix=${2:-}
"$checkout/scripts/setup.sh" deb

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/source"
tar -C "$checkout" --exclude=__pycache__ -cf - LICENSE README.md pyproject.toml debian deploy docs reorderd scripts systemd |
    tar -C "$scratch/source" -xf -
sed -i "1s/)/$suffix)/" "$scratch/source/debian/changelog"

# Only Debian's Python may build it, whatever virtualenv is active. Nothing is compiled.
if ! (cd "$scratch/source" && env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME="$scratch" LC_ALL=C.UTF-8 \
    dpkg-buildpackage --build=all --no-sign --no-pre-clean --check-builddeps --ignore-builtin-builddeps) \
    >"$scratch/log" 2>&1; then
    cat "$scratch/log" >&2
    exit 1
fi
mkdir -p "$output"
package=$(basename "$scratch"/reorderd_*_all.deb)
mv "$scratch/$package" "$output"
echo "$output/$package"
