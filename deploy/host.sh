# shellcheck shell=sh
# What the Debian package and install.sh both do to the host. The package's scripts get a copy when it is built.
# The caller sets $config, and $home to the directory that holds the drop-ins' bin.
# shellcheck disable=SC2154

# Prints what the system's iptables or ip6tables leads to.
chosen_alternative() {
    update-alternatives --query "$1" 2>/dev/null | sed -n 's/^Value: //p'
}

# Offers the drop-ins as alternatives. iptables' own have the priorities 10 and 20, so ours are never chosen unasked.
# They stand in /usr/sbin, because libvirtd's AppArmor profile lets it run what is there, and little else.
offer_the_switch() {
    for tool in iptables ip6tables; do
        [ -n "$(chosen_alternative $tool)" ] || continue
        for offer in nft:2 legacy:1; do
            path=/usr/sbin/$tool-reorderd-${offer%:*}
            update-alternatives --quiet --install /usr/sbin/$tool $tool "$path" "${offer#*:}" \
                --slave /usr/sbin/$tool-restore $tool-restore "$path-restore" \
                --slave /usr/sbin/$tool-save $tool-save "$path-save"
        done
    done
}

# Takes back our alternatives. One that is chosen gives way to the real command of the same back end.
withdraw_the_switch() {
    for tool in iptables ip6tables; do
        chosen=$(chosen_alternative $tool)
        [ -n "$chosen" ] || continue
        for backend in nft legacy; do
            if [ "$chosen" = "/usr/sbin/$tool-reorderd-$backend" ]; then
                successor=/usr/sbin/$tool-$backend
                if update-alternatives --query $tool | grep -qxF "Best: $successor"; then
                    update-alternatives --quiet --auto $tool
                else
                    update-alternatives --quiet --set $tool "$successor"
                fi
                echo "reorderd: the system's $tool is now $successor."
            fi
            update-alternatives --quiet --remove $tool "/usr/sbin/$tool-reorderd-$backend"
        done
    done
}

switch_is_on() {
    case $(chosen_alternative iptables):$(chosen_alternative ip6tables) in *-reorderd-*) ;; *) return 1 ;; esac
}

# Whether the config or a program's settings suggest that a program calls the drop-ins in bin.
is_given_to_a_program() {
    grep -v '^drop_in: *\[ *\]' "$config" 2>/dev/null | grep -q '^drop_in:' ||
        grep -rqsE -D skip '/(usr/lib|opt)/reorderd/bin' /etc
}

holds_an_index() {
    { "iptables-$1-save"; "ip6tables-$1-save"; } 2>/dev/null | grep -Eq -- ' -[jg] RD-([JQXZjqxz]{25}|[a-z2-7]{17})$'
}

# Before a removal, restores the flat chains if plain iptables would otherwise miss rules or number them differently.
# $1 is the Python that has reorderd. Fails if an index stays.
put_chains_back() {
    ! ischroot 2>/dev/null || return 0 # The firewall is somebody else's.
    if switch_is_on || is_given_to_a_program || holds_an_index nft || holds_an_index legacy; then
        echo "reorderd: putting your flat chains back, for the programs that go on with plain iptables."
        if "$1" -Pm reorderd check-config "$config" >/dev/null; then
            set -- "$1" -Pm reorderd restore --config "$config"
        else
            last_used=$(readlink /run/reorderd/*/state | head -n 1)
            set -- "$1" -Pm reorderd restore --config /dev/null --state-dir "${last_used:-/var/lib/reorderd}"
        fi
        "$@" || true
        for backend in nft legacy; do
            holds_an_index $backend || continue
            "$@" --backend $backend || ! holds_an_index $backend || return 1
        done
    fi
}

# Leaves links to the real commands in place of the drop-ins, so that a program that was given them goes on working.
leave_links() {
    backend=$(sed -En "s/^backend: *[\"']?(nft|legacy).*/-\1/p" "$config" 2>/dev/null | head -n 1)
    install -d -m 755 "$home" "$home/bin"
    for tool in iptables ip6tables; do
        for suffix in '' -save -restore; do
            ln -sfn "/usr/sbin/$tool$backend$suffix" "$home/bin/$tool$suffix"
        done
    done
}

# Removes what leave_links has left, unless a program may still need it.
remove_links() {
    [ -L "$home/bin/iptables" ] || return 0
    if is_given_to_a_program; then
        echo "reorderd: kept the links in $home/bin, which a program may still call. Once none does: sudo rm -r $home"
    else
        find "$home/bin" -type l -name 'ip*tables*' -delete
        rmdir "$home/bin" "$home" 2>/dev/null || true
    fi
}
