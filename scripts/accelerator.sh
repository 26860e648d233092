#!/bin/sh
# Prints kvm if that boots this kernel, or else tcg, which is qemu's emulation. ACCEL=kvm or ACCEL=tcg skips the trial.
# Usage: accelerator.sh KERNEL-TREE
set -eu
case ${ACCEL:-} in
    kvm | tcg) echo "$ACCEL"; exit ;;
    ?*) echo "ACCEL is kvm or tcg, not $ACCEL." >&2; exit 2 ;;
esac
# Inside another VM, /dev/kvm may be there and yet run nothing.
if [ -w /dev/kvm ] && SECONDS_ALLOWED=15 "$(dirname "$0")/guest.sh" "$1" kvm true >/dev/null 2>&1; then
    echo kvm
else
    echo tcg
fi
