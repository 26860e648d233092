#!/bin/sh
# reorderd drop-in for @TOOL@, made by `reorderd drop-ins`. What needs no help goes straight to the real command.

ask_reorderd() {
    exec @PYTHON@ -EPS -c 'import os, sys
sys.path.append(sys.argv[1])
from reorderd.dropin.main import run
os._exit(run(sys.argv[2], sys.argv[3:], on_path=True))' @HOME@ @TOOL@ "$@"
}

# Sets $kind to plain or check, if the first words leave no doubt. A second action is an error in any case.
classify() {
    kind= next=option
    for word; do
        case $next:$word in
            value:*) next=option ;;
            chain:*) next=number ;;
            number:1 | number:[-!]*) kind=plain; return ;;
            seconds:[0-9]*) next=option ;;
            number:*) return ;;
            *:-[ANPVh] | *:--append | *:--new-chain | *:--new | *:--policy | *:--version | *:--help) kind=plain; return ;;
            *:-C | *:--check) kind=check; return ;;
            *:-I | *:--insert) next=chain ;;
            *:-[tsdpiojgm] | *:--table | *:--source | *:--destination | *:--protocol | *:--jump) next=value ;;
            *:-[wW] | *:--wait | *:--wait-interval) next=seconds ;;
            *:-[46v] | *:! | *:--verbose | *:-w[0-9]* | *:--wait=* | *:--table=*) next=option ;;
            *) return ;;
        esac
    done
}

# Sets $name, if the config leaves no doubt about the back end.
name_the_real_one() {
    name=@TOOL@ config=${REORDERD_CONFIG:-/etc/reorderd/reorderd.yaml}
    [ -r "$config" ] || { [ ! -e "$config" ] && [ -z "${REORDERD_CONFIG:-}" ]; return; }
    while IFS= read -r line || [ -n "$line" ]; do
        case ${line%% #*} in
            '#'*) ;;
            'backend: auto') return 0 ;;
            'backend: nft') name=$name-nft; return 0 ;;
            'backend: legacy') name=$name-legacy; return 0 ;;
            *backend*) return 1 ;;
        esac
    done <"$config"
}

# Sets $real to the first on PATH that is not a drop-in.
find_the_real_one() {
    left=${PATH:-}:/usr/sbin:/sbin:
    while [ -n "$left" ]; do
        directory=${left%%:*} left=${left#*:}
        real=${directory:-.}/$name
        if [ ! -f "$real" ] || [ ! -x "$real" ] || [ "$real" -ef "$0" ]; then continue; fi
        if [ "$real" -ef "$directory/xtables-nft-multi" ] || [ "$real" -ef "$directory/xtables-legacy-multi" ]; then
            return 0
        fi
        line=
        { read -r line && [ "$line" = '#!/bin/sh' ] && read -r line; } <"$real"
        case $line in '# reorderd drop-in'*) ;; *) return 0 ;; esac
    done
    return 1
}

# Legacy fetches the whole table for each question, which is wasted on a rule that is likely to be hidden.
is_worth_a_try() {
    case " $* " in *' -'[sd]' '* | *' --source '* | *' --destination '*) ;; *) return 0 ;; esac
    [ ! "$real" -ef "$directory/xtables-legacy-multi" ]
}

case @TOOL@ in *-save) ask_reorderd "$@" ;; esac
classify "$@"
if [ -n "$kind" ] && name_the_real_one && find_the_real_one; then
    [ "$kind" = check ] || exec "$real" "$@"
    # A rule that is in plain sight is there. Anything that iptables has to say, it will say again.
    if is_worth_a_try "$@" && said=$("$real" "$@" 2>&1) && [ -z "$said" ]; then exit 0; fi
fi
ask_reorderd "$@"
