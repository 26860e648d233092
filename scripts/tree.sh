#!/bin/sh
# Prints the path of a Debian tree for the tests, and bootstraps it first if it is not in the cache. Needs root.
# Usage: tree.sh clean|suite|peers bookworm|trixie
#        tree.sh iptables bullseye
#
#   clean     systemd and sudo, with no Python and no compiler. Its apt knows only /srv/packages, which holds
#             what the tests go on to install, since their containers have no network.
#   suite     the same, with the test suite's needs installed from Debian's packages.
#   peers     only the programs that the tests run beside reorderd, unpacked.
#   iptables  only the .deb files of that release's iptables.
set -eu
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
. scripts/packages.sh
kind=$1 release=$2
cache=${REORDERD_TREES:-/var/cache/reorderd-trees}
mirror=${REORDERD_MIRROR:-http://deb.debian.org/debian}

base="systemd systemd-sysv dbus passwd sudo iptables iproute2 procps curl"
runtime="python3 python3-click python3-iptables python3-numpy python3-prometheus-client
python3-pyroute2 python3-systemd python3-yaml"
suite="$runtime python3-pytest python3-pytest-xdist python3-hypothesis python3-networkx nftables ipset"
[ "$release" != trixie ] || peers="$peers $newer_peers"
later="make git debhelper dh-python pybuild-plugin-pyproject python3-setuptools lintian ansible-core prometheus
python3-venv python3-dev gcc libc6-dev libsystemd-dev pkg-config"

bootstrap() {
    for settings in /etc/apt/apt.conf.d/*proxy*; do
        [ ! -e "$settings" ] || set -- "--aptopt=$settings" "$@"
    done
    mmdebstrap --quiet --aptopt='Acquire::Check-Valid-Until "false"' --dpkgopt=force-unsafe-io "$@" \
        "$release" "$tree.new" "deb $mirror $release main"
}

make_clean() {
    wanted=$(echo "$suite $later" | tr '\n' ' ')
    # shellcheck disable=SC2016
    bootstrap --variant=apt --include="$base" \
        --customize-hook='mkdir -p "$1/srv/packages/partial"' \
        --customize-hook="chroot \"\$1\" apt-get install -qq --download-only --no-install-recommends \
            -o Dir::Cache::Archives=/srv/packages -o APT::Sandbox::User=root $wanted"
    (cd "$tree.new/srv/packages" && rm -rf partial lock && apt-ftparchive packages . >Packages)
    echo 'deb [trusted=yes] file:/srv/packages ./' >"$tree.new/etc/apt/sources.list"
    chroot "$tree.new" apt-get update -qq
}

make_suite() {
    cp -a "$(scripts/tree.sh clean "$release")" "$tree.new"
    printf '#!/bin/sh\nexit 101\n' >"$tree.new/usr/sbin/policy-rc.d"
    chmod 755 "$tree.new/usr/sbin/policy-rc.d"
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive unshare --net chroot "$tree.new" \
        apt-get install -qq --no-install-recommends $suite >/dev/null
    rm -r "$tree.new/srv/packages"
    # Debian 12's are too old for the tests. They bring none of reorderd's own dependencies.
    [ "$release" != bookworm ] || .venv/bin/pip install --quiet --python-version 3.11 --only-binary :all: \
        --target "$tree.new/usr/local/lib/python3.11/dist-packages" hypothesis pytest pytest-xdist
}

download() {
    packages=$*
    mkdir -p "$tree.new/lists/partial"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $release main" >"$tree.new/list"
    set -- -qq -o "Dir::Etc::SourceList=$tree.new/list" -o Dir::Etc::SourceParts=- -o Dir::Cache=/dev/null \
        -o "Dir::State::Lists=$tree.new/lists" -o Dir::State::Status=/dev/null -o APT::Sandbox::User=root \
        -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o Acquire::Check-Valid-Until=false
    apt-get "$@" update
    # shellcheck disable=SC2086
    (cd "$tree.new" && apt-get "$@" download $packages && rm -r list lists)
}

make_iptables() { download iptables libxtables12 libip4tc2 libip6tc2; }

make_peers() {
    download "$peers"
    for archive in "$tree.new"/*.deb; do
        dpkg-deb -x "$archive" "$tree.new"
        rm "$archive"
    done
}

# The name changes with the package lists, so a stale tree is never taken.
case $kind in
    peers) contents=$peers ;;
    iptables) contents= ;;
    *) contents="$base $suite $later" ;;
esac
tree=$cache/$kind-$release-$(echo "$contents" | cksum | cut -d' ' -f1)
mkdir -p "$cache"
exec 9>"$tree.lock"
flock 9
if [ ! -d "$tree" ]; then
    echo "Making $tree" >&2
    rm -rf --one-file-system "$tree.new"
    "make_$kind" >&2
    mv "$tree.new" "$tree"
fi
echo "$tree"
