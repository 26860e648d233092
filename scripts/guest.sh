#!/bin/sh
# Runs a command as root on another kernel, in qemu, and exits with its status. The guest has no network card. It sees
# this machine's files read-only, under a layer that is thrown away.
# Usage: guest.sh KERNEL-TREE kvm|tcg COMMAND...
# CPUS sets its processors, of which the tests of torn reads need two. SECONDS_ALLOWED ends it after that long.
set -eu
kernel=$1 accelerator=$2
shift 2
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
quoted() { for word; do printf "'%s' " "$(printf %s "$word" | sed "s/'/'\\\\''/g")"; done; }

case $accelerator in
    kvm) machine='-accel kvm -cpu host' slowdown=1 ;;
    # Vector instructions are slow to emulate, and NumPy needs no newer ones than this processor has.
    tcg) machine='-accel tcg,tb-size=1024 -cpu Nehalem' slowdown=20 ;;
esac

mkdir "$scratch/initrd"
cp /bin/busybox "$scratch/initrd"
cat >"$scratch/initrd/command" <<END
cd $(quoted "$PWD") &&
env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LC_ALL=C.UTF-8 TMPDIR=/guest-tmp REORDERD_SLOWDOWN=$slowdown \
    $(quoted "$@") </dev/null
END
{
    echo '#!/busybox sh'
    echo "set -e; kernel=$(quoted "$kernel")"
    modprobe --dirname "$kernel" --set-version "$(ls "$kernel/lib/modules")" --config /dev/null --show-depends \
        --all virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r module; do
            name=$(basename "$module" .xz)
            case $module in *.xz) xz -dc "$module" ;; *) cat "$module" ;; esac >"$scratch/initrd/$name"
            echo "/busybox insmod /$name"
        done
    cat "$(dirname "$0")/guest-init.sh"
} >"$scratch/initrd/init"
chmod 755 "$scratch/initrd/init"
(cd "$scratch/initrd" && find . | cpio --quiet -o -H newc >../initrd.cpio)

# The second serial port carries the status. Without random addresses, qemu can reuse the code that it has translated.
# shellcheck disable=SC2086
timeout --foreground "${SECONDS_ALLOWED:-0}" qemu-system-x86_64 $machine -smp "${CPUS:-2}" -m 3G \
    -nodefaults -no-user-config -no-reboot -display none -nic none -serial stdio -serial "file:$scratch/status" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -kernel "$kernel/vmlinuz" -initrd "$scratch/initrd.cpio" \
    -append 'console=ttyS0 loglevel=3 panic=-1 mitigations=off norandmaps' </dev/null
status=$(tr -dc 0-9 <"$scratch/status")
[ -n "$status" ] || { echo "The guest stopped before its command had ended." >&2; exit 1; }
exit "$status"
