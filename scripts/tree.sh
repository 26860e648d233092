#!/bin/sh
# Prints the path of a Debian tree for the tests, and bootstraps it first if it is not in the cache. Needs root.
# Usage: tree.sh clean|suite|peers bookworm|trixie
#        tree.sh iptables bullseye
#        tree.sh kernel bullseye|bookworm|trixie
#        tree.sh box|vagrant bookworm
#
#   clean     systemd and sudo, with no Python and no compiler. Its apt knows only /srv/packages, which holds
#             what the tests go on to install, since their containers have no network.
#   suite     the same, with the test suite's needs installed from Debian's packages.
#   peers     only the programs that the tests run beside reorderd, unpacked.
#   iptables  only the .deb files of that release's iptables.
#   kernel    only that release's kernel, unpacked: vmlinuz and lib/modules.
#   box       the files of a Vagrant box for libvirt, with the kernel beside the disk, so that it needs no boot loader.
#             It holds the packages that the VM's script asks for. Prometheus is left for that script to install.
#   vagrant   Vagrant, libvirt and qemu.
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
suite="$runtime python3-pytest python3-pytest-xdist python3-hypothesis python3-networkx nftables ipset
ansible-core perl bc libpcap0.8 python3-dbus python3-gi"
[ "$release" != trixie ] || peers="$peers $newer_peers"
later="make git debhelper dh-python pybuild-plugin-pyproject python3-setuptools lintian prometheus
python3-venv python3-dev gcc libc6-dev libsystemd-dev pkg-config iptables-persistent fail2ban"
rival=ufw # It conflicts with iptables-persistent, so apt fetches it apart.
box="$base $runtime udev openssh-server rsync linux-image-amd64 debhelper dh-python pybuild-plugin-pyproject
python3-setuptools"
vagrant="vagrant vagrant-libvirt libvirt-daemon-system qemu-system-x86 qemu-utils dnsmasq-base iptables iproute2
procps python3"

bootstrap() {
    for settings in /etc/apt/apt.conf.d/*proxy*; do
        [ ! -e "$settings" ] || set -- "--aptopt=$settings" "$@"
    done
    mmdebstrap --quiet --aptopt='Acquire::Check-Valid-Until "false"' --dpkgopt=force-unsafe-io "$@" \
        "$release" "$tree.new" "deb $mirror $release main"
}

# Installs the first list of packages, and leaves the second and the third in /srv/packages.
bootstrap_for_offline_use() {
    wanted=$(echo "$2" | tr '\n' ' ')
    fetch="chroot \"\$1\" apt-get install -qq --download-only --no-install-recommends \
        -o Dir::Cache::Archives=/srv/packages -o APT::Sandbox::User=root"
    # shellcheck disable=SC2016
    bootstrap --variant=apt --include="$1" \
        --customize-hook='mkdir -p "$1/srv/packages/partial"' \
        --customize-hook="$fetch $wanted" --customize-hook="$fetch ${3:-}"
    (cd "$tree.new/srv/packages" && rm -rf partial lock && apt-ftparchive packages . >Packages)
    echo 'deb [trusted=yes] file:/srv/packages ./' >"$tree.new/etc/apt/sources.list"
    chroot "$tree.new" apt-get update -qq
}

make_clean() { bootstrap_for_offline_use "$base" "$suite $later" "$rival"; }

make_vagrant() { bootstrap --variant=apt --include="$vagrant"; }

make_box() {
    public_key=$(find "$(scripts/tree.sh vagrant "$release")/usr/share" -name vagrant.pub -print -quit)
    bootstrap_for_offline_use "$box" prometheus
    root=$tree.root
    rm -rf --one-file-system "$root"
    mv "$tree.new" "$root"
    chroot "$root" useradd --create-home --shell /bin/bash --password '*' vagrant
    install -D -m 600 "$public_key" "$root/home/vagrant/.ssh/authorized_keys"
    chroot "$root" chown -R vagrant: /home/vagrant
    echo 'vagrant ALL=(ALL) NOPASSWD: ALL' >"$root/etc/sudoers.d/vagrant"
    echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
    echo box >"$root/etc/hostname"
    echo '127.0.0.1 localhost box' >"$root/etc/hosts"
    : >"$root/etc/resolv.conf"
    printf '[Match]\nType=ether\n[Network]\nDHCP=ipv4\n[DHCPv4]\nClientIdentifier=mac\n' \
        >"$root/etc/systemd/network/wired.network"
    chroot "$root" systemctl --quiet enable systemd-networkd
    mkdir "$tree.new"
    cp "$root"/boot/vmlinuz-* "$tree.new/vmlinuz"
    cp "$root"/boot/initrd.img-* "$tree.new/initrd"
    mke2fs -q -t ext4 -d "$root" "$tree.new/disk" 4G
    qemu-img convert -O qcow2 "$tree.new/disk" "$tree.new/box.img"
    rm -rf --one-file-system "$root" "$tree.new/disk"
    echo '{"provider": "libvirt", "format": "qcow2", "virtual_size": 4}' >"$tree.new/metadata.json"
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

unpack() {
    download "$@"
    for archive in "$tree.new"/*.deb; do
        dpkg-deb -x "$archive" "$tree.new"
        rm "$archive"
    done
}

make_peers() { unpack "$peers"; }

make_kernel() {
    unpack '?reverse-depends(?exact-name(linux-image-amd64))'
    [ -d "$tree.new/lib" ] || ln -s usr/lib "$tree.new/lib"
    version=$(ls "$tree.new/lib/modules")
    mv "$tree.new/boot/vmlinuz-$version" "$tree.new/vmlinuz"
    depmod --basedir "$tree.new" "$version"
}

# The name changes with the package lists, so a stale tree is never taken.
case $kind in
    peers) contents=$peers ;;
    iptables | kernel) contents= ;;
    box) contents=$box ;;
    vagrant) contents=$vagrant ;;
    *) contents="$base $suite $later $rival" ;;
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
