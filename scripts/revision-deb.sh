#!/bin/sh
# Prints the path of a package of one git revision, and builds it unless dist/ has it. Its version names the commit.
# Usage: revision-deb.sh CHECKOUT REVISION
set -eu
checkout=$(cd "$1" && pwd)
commit=$(git -C "$checkout" rev-parse --verify --short=12 "$2^{commit}")
for package in "$checkout"/dist/reorderd_*+g"$commit"_all.deb; do
    if [ -e "$package" ]; then
        echo "$package"
        exit
    fi
done
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
git -C "$checkout" archive "$commit" | tar -C "$source" -xf -
[ -d "$source/debian" ] || { echo "$2 is older than the Debian package. Choose a later revision." >&2; exit 1; }
"$source/scripts/build-deb.sh" "$checkout/dist" "+g$commit"
