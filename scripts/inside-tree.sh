# shellcheck shell=sh
# Running a command in one of tree.sh's trees. The caller is in the checkout, in new mount, process and network
# namespaces.

# Usage: lay_out TREE EMPTY-DIRECTORY
# Sets $root to the tree under a layer that is thrown away, with a copy of the checkout in /src.
lay_out() {
    root=$2/root
    mount -t tmpfs tmpfs "$2"
    mkdir "$root" "$2/upper" "$2/work"
    mount -t overlay overlay -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" "$root"
    mkdir -p "$root/src" "$root/host"
    git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard |
        tar --null --ignore-failed-read --no-same-owner -T - -cf - | tar --no-same-owner -C "$root/src" -xf -
}

# Usage: enter [NAME=VALUE...] COMMAND...
enter() {
    mount --rbind /dev "$root/dev"
    mount -t proc proc "$root/proc"
    mount -t sysfs sysfs "$root/sys"
    # Not chroot, inside which the kernel refuses user namespaces.
    cd "$root" || exit
    pivot_root . host
    exec env -i PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8 \
        sh -ec 'cd /src; umount --lazy /host; exec env "$@"' sh "$@"
}
