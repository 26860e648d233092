#!/bin/sh
# Prints the path of one of Debian's kernels, and fetches it first if it is not in the cache. Installs what guest.sh
# needs to boot it. Needs root.
# Usage: kernel.sh 5.10|6.1|6.12
set -eu
case $1 in
    5.10) release=bullseye ;;
    6.1) release=bookworm ;;
    6.12) release=trixie ;;
    *) echo "Choose from 5.10, 6.1 and 6.12, not $1." >&2; exit 2 ;;
esac
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
. scripts/packages.sh
need_packages qemu-system-x86 busybox-static cpio kmod xz-utils debian-archive-keyring
exec scripts/tree.sh kernel "$release"
