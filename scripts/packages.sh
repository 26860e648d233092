# shellcheck shell=sh
# Debian and Ubuntu packages, for setup.sh and the installer.

# The tests run these for real. They are only unpacked, since installing them would start them.
# shellcheck disable=SC2034
peers="fail2ban ufw netfilter-persistent iptables-persistent prometheus munin-plugins-core munin-node munin-common"
peers="$peers firewalld python3-firewall python3-nftables knockd ferm collectd-core shorewall shorewall-core"
# shellcheck disable=SC2034
newer_peers="promtool python3-pyasyncore"

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt here. Make sure that you have the equivalents of: $*" >&2
        return
    fi
    missing=
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "Installing$missing" >&2
    as_root apt-get update -qq
    # shellcheck disable=SC2086
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
}

# Sets $python to the system's Python, if that is 3.11 or later, with what it takes to build a virtualenv.
need_python() {
    need_packages python3
    version=3
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || version=3.11
    # python-iptables is built from source.
    need_packages "python$version-venv" "python$version-dev" gcc libc6-dev
    python=/usr/bin/python$version
    if [ ! -x "$python" ]; then
        echo "reorderd needs Python 3.11 or later." >&2
        exit 1
    fi
}
