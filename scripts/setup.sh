#!/bin/sh
# Installs what a make target needs: system packages, and the checkout into .venv.
# Usage: setup.sh run|dev|container|deb
set -eu
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
. scripts/packages.sh

if [ "$1" = deb ]; then
    # shellcheck disable=SC2046
    need_packages $(sed -n '/^Build-Depends:/,/^[A-Z]/{s/-compat//; s/^ \([a-z0-9-]*\).*/\1/p}' debian/control)
    exit
fi

need_python
need_packages iptables util-linux
extras=
if [ "$1" != run ]; then
    need_packages iproute2 nftables ipset mount libsystemd-dev pkg-config
    extras='[dev,systemd]'
fi
if [ "$1" = dev ]; then
    # What firewalld, knockd, ferm and Shorewall need to run. Older releases have the bus daemon in dbus.
    need_packages python3-dbus python3-gi libpcap-dev perl bc
    command -v dbus-daemon >/dev/null || need_packages dbus-daemon || need_packages dbus
fi
if [ "$1" = container ]; then
    need_packages mmdebstrap debian-archive-keyring apt-utils systemd-container git procps
fi

stamp=.venv/installed-$1
if [ ! -e "$stamp" ] || [ -n "$(find pyproject.toml -newer "$stamp")" ]; then
    echo "Installing reorderd into .venv" >&2
    [ -x .venv/bin/pip ] || "$python" -m venv .venv
    .venv/bin/pip install --quiet --use-pep517 --editable ".$extras"
    touch "$stamp"
fi
# Where Python may not keep what it compiles, every command that a test or a benchmark starts would compile it all.
.venv/bin/python -m compileall -qq reorderd || true

if [ "$1" = dev ] && [ "$(cat .venv/peers/list 2>/dev/null)" != "$peers" ] && command -v apt-get >/dev/null; then
    echo "Unpacking $peers into .venv/peers" >&2
    downloads=$(mktemp -d)
    trap 'rm -rf "$downloads"' EXIT
    chmod 755 "$downloads"
    download() { (cd "$downloads" && apt-get download -qq "$@" 2>/dev/null); }
    # shellcheck disable=SC2086
    download $peers || { as_root apt-get update -qq && download $peers; } ||
        { echo "apt-get could not download them." >&2; exit 1; }
    for only_in_newer_releases in $newer_peers; do
        download "$only_in_newer_releases" || true
    done
    for archive in "$downloads"/*.deb; do
        dpkg-deb -x "$archive" "$downloads/root"
    done
    echo "$peers" >"$downloads/root/list"
    rm -rf .venv/peers
    mv "$downloads/root" .venv/peers
    /usr/bin/python3 -m compileall -qq .venv/peers/usr/lib/python3 || true
fi
