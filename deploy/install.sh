#!/bin/sh
# Installs, upgrades or removes the reorderd service. See `usage`.
set -eu
umask 022

checkout=$(cd "$(dirname "$0")/.." && pwd)
home=/opt/reorderd
command=/usr/local/bin/reorderd
plugin=/usr/share/netfilter-persistent/plugins.d/30-reorderd
config=/etc/reorderd/reorderd.yaml
unit=/usr/local/lib/systemd/system/reorderd.service
completions="bash:/usr/local/share/bash-completion/completions/reorderd
zsh:/usr/local/share/zsh/site-functions/_reorderd
fish:/usr/local/share/fish/vendor_completions.d/reorderd.fish"

# shellcheck source=deploy/host.sh
. "$checkout/deploy/host.sh"

usage() {
    cat <<TEXT
Usage: $0 [install]
         Install this checkout as a service, or upgrade to it. A new service is a dry run.
       $0 uninstall [--restore | --no-restore] [--purge]
         Remove it, or the Debian package. --restore first puts the flat, original rule order back;
         without either flag you are asked.
         --purge also deletes the config and the state, and with them the way back.
TEXT
}

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

systemd_runs() { [ -d /run/systemd/system ]; }

package_is_installed() {
    dpkg-query -W -f '${db:Status-Status}\n' reorderd 2>/dev/null | grep -qx installed
}

# A failed upgrade goes back to the release before, which may have no switch, or no drop-ins at all.
activate_drop_ins() {
    if [ -L "$home/bin" ] || [ -L "$home/bin/iptables" ]; then rm -r "$home/bin"; fi # What a removal has left.
    if [ -e "$1/30-reorderd" ]; then
        "$command" drop-ins "$home/bin" >/dev/null
        for backend in nft legacy; do "$command" drop-ins --backend $backend /usr/sbin >/dev/null; done
        install -D "$1/30-reorderd" "$plugin"
        offer_the_switch
    else
        withdraw_the_switch
        rm -rf "$plugin" /usr/sbin/ip*tables-reorderd-* "$home"/bin/*-restore
        "$command" drop-ins "$home/bin" >/dev/null 2>&1 || leave_links
    fi
}

# Makes the given release the one in use.
activate() {
    ln -sfn "$1" "$home/current"
    ln -sfn "$home/current/bin/reorderd" "$command"
    install -D -m 644 "$1/reorderd.service" "$unit"
    activate_drop_ins "$1"
    for entry in $completions; do
        mkdir -p "$(dirname "${entry#*:}")"
        _REORDERD_COMPLETE="${entry%%:*}_source" "$command" >"${entry#*:}"
    done
    if systemd_runs; then systemctl daemon-reload; fi
}

# Each release has its own virtualenv, so that a failed upgrade leaves the old one whole.
build_release() {
    # shellcheck source=scripts/packages.sh
    . "$checkout/scripts/packages.sh"
    need_python
    need_packages iptables libsystemd-dev pkg-config
    mkdir -p "$home"
    release=$(mktemp -d "$home/release-XXXXXX")
    trap '[ "$(readlink "$home/current")" = "$release" ] || rm -rf "$release"' EXIT
    chmod 755 "$release"
    "$python" -m venv "$release"
    mkdir "$release/source" # Built from a copy, to leave no files of root's in the checkout.
    (cd "$checkout" && cp -R reorderd pyproject.toml README.md LICENSE "$release/source")
    echo "Installing reorderd into $home"
    "$release/bin/pip" install --quiet --use-pep517 "$release/source[systemd]"
    rm -rf "$release/source"
    cp "$checkout/deploy/reorderd.yaml" "$checkout/deploy/30-reorderd" "$release"
    sed "s|/usr/bin/reorderd|$command|" "$checkout/systemd/reorderd.service" >"$release/reorderd.service"
}

install_service() {
    ! package_is_installed || fail "the Debian package is installed, and this would hide it. Upgrade with: make deb"
    previous=$(readlink "$home/current" || true)
    build_release
    if [ ! -e "$config" ] || cmp -s "$config" "$home/current/reorderd.yaml"; then
        install -D -m 644 "$release/reorderd.yaml" "$config"
    else
        "$release/bin/reorderd" check-config "$config" >/dev/null || fail "mend the config; nothing was changed"
        echo "Kept your $config. The example is $home/current/reorderd.yaml."
    fi
    activate "$release"
    if ! systemd_runs; then
        echo "systemd is not running. Under it, start with: systemctl enable --now reorderd"
    elif [ -z "$previous" ]; then
        systemctl enable --quiet --now reorderd || fail "the service did not start; see: journalctl -u reorderd"
    elif ! systemctl try-restart reorderd; then
        activate "$previous"
        systemctl restart reorderd || true
        fail "the new release did not start, so the old one is back; see: journalctl -u reorderd"
    fi
    for other in "$home"/release-*; do
        [ "$other" = "$release" ] || rm -rf "$other"
    done
    "$command" check-config "$config"
    echo "Installed. Next: sudo reorderd status"
}

remove_files() {
    if systemd_runs && [ -e "$unit" ]; then systemctl disable --quiet reorderd; fi
    for entry in $completions; do rm -f "${entry#*:}"; done
    withdraw_the_switch
    [ ! -e "$home/current" ] || { leave_links; rm -f "$plugin"; }
    rmdir "${plugin%/*}" "${plugin%/*/*}" 2>/dev/null || true
    rm -rf "$unit" "$command" "$home"/release-* "$home/current" /usr/sbin/ip*tables-reorderd-*
    if systemd_runs; then systemctl daemon-reload; fi
}

uninstall_service() {
    restore='' purge=''
    for flag; do
        case $flag in
            --restore) restore=yes ;;
            --no-restore) restore=no ;;
            --purge) purge=yes ;;
            *) usage >&2; exit 2 ;;
        esac
    done
    python=$home/current/bin/python
    if package_is_installed; then
        command=/usr/bin/reorderd unit=/lib/systemd/system/reorderd.service python=/usr/bin/python3
    fi
    [ "$restore" != no ] || export REORDERD_KEEP_RULES=1
    [ -x "$command" ] || restore=no
    if [ -z "$restore" ] && "$command" status --json 2>/dev/null | grep -q '"last_commit": null'; then
        restore=no
    elif [ -z "$restore" ]; then
        [ -t 0 ] || fail "reorderd may have moved rules. Say --restore or --no-restore; nothing was changed"
        printf 'Put the original rule order back first? [Y/n] '
        read -r answer
        case $answer in [nN]*) restore=no; export REORDERD_KEEP_RULES=1 ;; *) restore=yes ;; esac
    fi
    if systemd_runs && [ -e "$unit" ]; then systemctl stop reorderd; fi
    if [ "$restore" = yes ]; then
        "$command" restore || fail "the order was not restored, so reorderd is stopped but still installed"
    fi
    if ! package_is_installed; then
        if [ -x "$python" ] && [ -z "${REORDERD_KEEP_RULES:-}" ]; then
            put_chains_back "$python" ||
                fail "an index could not be put back, so reorderd is stopped but still installed. --no-restore keeps it"
        fi
        "$python" -Pm reorderd.cli.saved_files 2>/dev/null || true
        remove_files
    elif [ -n "$purge" ]; then
        dpkg --purge reorderd
    else
        dpkg --remove reorderd
    fi
    if [ -n "$purge" ]; then
        remove_links
        rm -rf /etc/reorderd /var/lib/reorderd /run/reorderd
        echo "Removed reorderd, its config and its state."
    else
        echo "Removed reorderd. Kept /etc/reorderd and /var/lib/reorderd, which --purge deletes."
        if [ "$restore" = no ] && [ -e /var/lib/reorderd/state.json ]; then
            echo "To get the flat, original order back later, install it again and run: sudo reorderd restore"
        fi
    fi
}

action=${1:-install}
[ $# = 0 ] || shift
case $action in
    -h | --help) usage; exit ;;
    install | upgrade) [ $# = 0 ] || { usage >&2; exit 2; } ;;
    uninstall | --uninstall) action=uninstall ;;
    *) usage >&2; exit 2 ;;
esac
[ "$(id -u)" = 0 ] || fail "run this with sudo"
if [ "$action" = uninstall ]; then uninstall_service "$@"; else install_service; fi
