#!/bin/sh
# Runs the tests on other versions of iptables, Python and the libraries, all from Debian's packages. Needs root.
# Usage: test-versions.sh "debian12 debian13 iptables1.8.7" [PYTEST-ARGUMENTS]
set -eu
cd "$(dirname "$0")/.."

# In new mount, process and network namespaces: the tree under a layer that is thrown away, with the checkout in it.
run_inside() {
    tree=$1 peers=$2 old_iptables=$3 scratch=$4 root=$4/root
    shift 4
    mount -t tmpfs tmpfs "$scratch"
    mkdir "$root" "$scratch/upper" "$scratch/work"
    mount -t overlay overlay -o "lowerdir=$tree,upperdir=$scratch/upper,workdir=$scratch/work" "$root"
    mkdir -p "$root/src/.venv" "$root/host"
    git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard |
        tar --null --ignore-failed-read --no-same-owner -T - -cf - | tar --no-same-owner -C "$root/src" -xf -
    echo /src >"$root/usr/lib/python3/dist-packages/reorderd.pth"
    cp -a "$peers" "$root/src/.venv/peers"
    [ -z "$old_iptables" ] || cp "$old_iptables"/*.deb "$root/srv"
    mount --rbind /dev "$root/dev"
    mount -t proc proc "$root/proc"
    mount -t sysfs sysfs "$root/sys"
    # Not chroot, inside which the kernel refuses user namespaces.
    cd "$root"
    pivot_root . host
    # shellcheck disable=SC2016
    exec env -i PATH=/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8 CI=true \
        REORDERD_LONG="${REORDERD_LONG:-}" sh -ec '
        cd /src
        umount --lazy /host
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
