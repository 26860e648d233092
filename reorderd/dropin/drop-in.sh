#!/bin/sh
# reorderd drop-in for @TOOL@
built_in=@REAL@
tool=@TOOL@ stem=@STEM@ family=@FAMILY@ python=@PYTHON@ package=@HOME@

# This script runs the real command wherever that does the same as on the flat chains, and asks Python otherwise.
#
# - A command that adds a rule at either end of a chain, or loads whole tables, is right on any chain.
# - Any other is right on a chain that has no mark and no guard. A mark is a file that says that reorderd has committed
#   to the chain (see service/memory/marks.py). Guards are looked up in the kernel, since a saved file can bring them.
#
# It creates no file and takes no lock of reorderd's. For speed it starts few other programs, and its parts stand in the
# order in which they can end it, since the shell reads no further than it must.

set -f
unset input output
newline='
'

give_up() {
    printf 'reorderd: %s\n' "$1" >&2
    exit 4 # iptables' own status for "not now". 1 would mean "no such rule".
}

# Sets $backend and $state_dir. Either becomes "?" if the config spells it in a way that only YAML can judge.
read_config() {
    [ -z "$backend" ] || return 0
    backend=auto state_dir=/var/lib/reorderd config=${REORDERD_CONFIG:-/etc/reorderd/reorderd.yaml}
    if [ ! -f "$config" ] || [ ! -r "$config" ]; then
        [ -z "${REORDERD_CONFIG:-}" ] || backend='?'
        return 0
    fi
    while read -r key value rest || [ -n "$key" ]; do
        case $key in '#'*) continue ;; esac
        case $rest in '#'*) rest= ;; esac
        case $value in \"*\" | \'*\') value=${value#?} value=${value%?} ;; esac
        case "$key $value$rest" in
            'backend: auto' | 'backend: nft' | 'backend: legacy') backend=$value ;;
            'state_dir: '*[!A-Za-z0-9/._-]*) state_dir='?' ;;
            'state_dir: /'*) state_dir=${value%/}${rest:+/?} ;;
            *backend*state_dir* | *state_dir*backend*) backend='?' state_dir='?' ;;
            *backend[!A-Za-z0-9_-]*) backend='?' ;;
            *state_dir*) state_dir='?' ;;
        esac
    done <"$config"
}

# Sets $real to the real command. If that is one of iptables' multi-call binaries, $verb is the word to call it with.
find_the_real_one() {
    real=$built_in verb=$tool
    [ -z "$real" ] || return 0
    read_config
    case $backend in nft | legacy) name=$stem-$backend${tool#"$stem"} ;; *) name=$tool ;; esac
    left=${PATH:-}:/usr/sbin:/sbin:
    while [ -n "$left" ]; do
        directory=${left%%:*} left=${left#*:}
        file=${directory:-.}/$name
        if [ ! -f "$file" ] || [ ! -x "$file" ] || [ "$file" -ef "$0" ]; then continue; fi
        for real in "$directory/xtables-nft-multi" "$directory/xtables-legacy-multi"; do
            [ ! "$file" -ef "$real" ] || return 0
        done
        line=
        { read -r line && [ "$line" = '#!/bin/sh' ] && read -r line && read -r real; } 2>&- <"$file"
        case $line:$real in
            '# reorderd drop-in'*:built_in=/*) real=${real#*=}; return 0 ;;
            '# reorderd drop-in'*) ;;
            *) real=$file verb=; return 0 ;;
        esac
    done
    give_up "the real $name is not on PATH. Install iptables (apt install iptables)"
}

# Runs the real command, on the input if that has been read.
run_the_real_one() {
    [ -n "${input+yes}" ] || exec "$real" ${verb:+"$verb"} ${patience:+"$patience"} "$@"
    printf %s "$input" | "$real" ${verb:+"$verb"} ${patience:+"$patience"} "$@"
    exit
}

backend= action= patience=
find_the_real_one
# Without -w, most versions of iptables-legacy fail at once if the xtables lock is held, which may be the daemon's doing.
# A -w of the caller's comes later, and so overrides this.
case $real:$tool in *-save) ;; */xtables-legacy-multi:*) patience=--wait=600 ;; esac
waiting=$patience

## Loading whole tables

# Sets $keeps_rules for --noflush, and $file with its place among the words, $file_at.
read_restore_options() {
    keeps_rules= file_at= next= at=0
    for word; do
        at=$((at + 1)) expected=$next next=
        case $expected:$word in
            value:* | interval:[0-9]*) ;;
            seconds:[0-9]*) waiting=-w$word ;;
            *:-[Vh] | *:--vers* | *:--h*) run_the_real_one "$@" ;;
            *:-w | *:--wait) waiting=-w next=seconds ;;
            *:--n*) keeps_rules=yes ;;
            *:--wait=*) waiting=$word ;;
            *:--*=*) ;;
            *:--m* | *:--ta*) next=value ;;
            *:-W | *:--wait-*) next=interval ;;
            *:--*) ;;
            *:-?*)
                case ${word%%[MT]*} in *n*) keeps_rules=yes ;; esac
                case ${word#*[MT]} in '') next=value ;; -*w) waiting=-w next=seconds ;; esac
                ;;
            *) [ -z "$file_at" ] || run_the_real_one "$@"; file=$word file_at=$at ;; # It refuses a second file.
        esac
    done
}

if [ "$tool" = "$stem-restore" ]; then
    read_restore_options "$@"
    if [ -z "$keeps_rules" ]; then
        action=A
        [ "$backend" = '?' ] || run_the_real_one "$@"
    fi
fi

## What a command concerns, and whether reorderd has changed that

# A first commit to a chain makes its mark, and then waits for each process that has this name and ignores SIGURG.
# So once this has run, a chain without a mark stays unchanged until we exit. Both outlast an exec of iptables.
hold_off_first_commits() {
    trap '' URG
    printf %s "$tool" 2>&- >/proc/self/comm
}

# Whether the state directory $1 has the mark $mark, or has marks that are out of date.
has_mark() {
    stamp=$1/changed/stamp
    if [ -e "$1/state.json" ]; then
        if [ ! -e "$stamp" ] || [ "$1/state.json" -nt "$stamp" ] || [ "$1/state.json" -ot "$stamp" ]; then return 0; fi
    fi
    [ -e "$1/changed/$mark" ] || return 1
    # The default directory is this namespace's by its name. In another, marks that were made since this boot in
    # another network namespace are about another firewall.
    [ "$1" != /var/lib/reorderd ] || return 0
    { read -r boot namespace <"$stamp" && read -r this_boot </proc/sys/kernel/random/boot_id; } 2>&- || return 0
    [ "$boot" != "$this_boot" ] || [ "$namespace" = "$(command -p readlink /proc/self/ns/net || echo "$namespace")" ]
}

# Whether reorderd may have committed to the chain $2 of the table $1. Either may be empty, for any.
is_marked() {
    case $2 in *[!A-Za-z0-9._-]*) mark=$family.$1 ;; *) mark=$family${1:+.$1}${2:+.$2} ;; esac
    set +f
    if [ /proc/1/net/dev -ef /proc/self/net/dev ] || [ ! -e /proc/1/net/dev ]; then
        set -- /run/reorderd/*/state
        [ -L "$1" ] && is_published=yes || is_published=
        for link; do set -- "$@" "${link%/*}"; done
        set -- /var/lib/reorderd "$@"
    else
        set -- /var/lib/reorderd/netns-*
        if [ -e "$1" ] && read -r this_boot </proc/sys/kernel/random/boot_id; then
            set -- /var/lib/reorderd/netns-"${this_boot%%-*}"-*
        fi
        is_published=
    fi
    set -f
    if [ -z "$is_published" ] || [ -n "${REORDERD_CONFIG:-}" ]; then
        read_config
        case $state_dir in *'?') return 0 ;; /var/lib/reorderd) ;; *) set -- "$state_dir" "$@" ;; esac
    fi
    for directory; do
        ! has_mark "$directory" || return 0
    done
    return 1
}

shows_guards() {
    case $output in *RD-*) ;; *) return 1 ;; esac # Quicker than the next, which tells FORWARD-1 from a guard.
    case $output in *[!A-Za-z0-9]RD-*) return 0 ;; *) return 1 ;; esac
}

# Whether the chain $2 of the table $1 may have guards. With no chain, whether the table may.
has_guards() {
    [ -n "$verb" ] || [ "$tool" = "$stem" ] || return 0
    output=$(exec "$real" ${verb:+"$stem"} ${waiting:+"$waiting"} -t "$1" -S ${2:+"$2"} 2>&1)
    case $?:$output in
        0:*) shows_guards ;;
        1:*'No chain/target/match by that name.') return 1 ;;
        1:*'is incompatible'*) # iptables-nft 1.8.9 also says this of a chain that does not exist.
            output=$(exec "$real" ${verb:+"$stem"} -t "$1" -S 2>&1) || return 0
            case $output$newline in *"-N $2$newline"* | *"-P $2 "*) return 0 ;; *) return 1 ;; esac
            ;;
        3:*) return 1 ;; # There is no such table.
        4:*'Permission denied'*) return 1 ;;
        4:*"Can't lock"* | 4:*'xtables lock'*) printf '%s\n' "$output" >&2; exit 4 ;;
        *) return 0 ;;
    esac
}

# Sets $action to the letter of iptables' command, with its $chain and $number, and $table. "A" stands for every
# command that is right on any chain, and "?" for doubt.
#
# Extensions have options that this does not know, so a word such as -D may be a value. But if only one word looks like
# a command, then it is the command or there is none. And iptables refuses a second command beside -A or -I.
read_words() {
    action= chain= number= next= may_be_value= is_sure= named_table=
    for word; do
        case $next:$word in
            number:1 | number:[-!]*) [ "$action$is_sure" != Iyes ] || { action=A; return; } ;;
        esac
        case $next:$word in
            *:-*) next= ;;
            chain:[!!]*) chain=$word next=number may_be_value=; continue ;;
            number:[!!]*) number=$word next= may_be_value=; continue ;;
            table:*) named_table=$named_table$word next= may_be_value=; continue ;;
            seconds:[0-9]*) waiting=-w$word next= may_be_value=; continue ;;
            *) next= may_be_value=; continue ;;
        esac
        case $word in
            -[sdpiojgm] | --dport | --sport | --source | --destination) may_be_value=yes; continue ;;
            -t | --table) next=table; continue ;;
            --table=*) named_table=$named_table${word#*=}${may_be_value:+?} may_be_value=; continue ;;
            -w | --wait) waiting=-w next=seconds may_be_value=; continue ;;
            -w[0-9]* | --wait=*) waiting=$word may_be_value=; continue ;;
            -[nvx46f] | --line-numbers | --numeric | --verbose) may_be_value=; continue ;;
            -[Wc]) may_be_value=yes; continue ;;
            -[ANPVh]* | --app* | --new* | --policy | --version | --help) letter=A ;;
            -[CDEFILRSXZ] | -[nvx][LS] | -[nvx][nvx][LS] | -[nvx][nvx][nvx][LS]) letter=${word#"${word%?}"} ;;
            --check) letter=C ;;
            --delete) letter=D ;;
            --insert) letter=I ;;
            --replace) letter=R ;;
            --list | --list-rules) letter=L ;;
            --flush) letter=F ;;
            --zero) letter=Z ;;
            --delete-chain) letter=X ;;
            --*)
                letter=
                case ' --check --delete-chain --insert --replace --list-rules --flush --zero --rename-chain --table' in
                    *" ${word%%=*}"*) letter='?' ;;
                esac
                case --table in "${word%%=*}"*) named_table='?' ;; esac
                [ -n "$letter" ] || { may_be_value=yes; continue; }
                ;;
            -*t*) letter='?' named_table='?' ;;
            *) letter='?' ;;
        esac
        [ -n "$may_be_value" ] && is_sure= || is_sure=yes
        [ "$letter$is_sure" != Ayes ] || { action=A; return; }
        [ -z "$action" ] || [ "$letter$is_sure" = Iyes ] || letter='?'
        action=$letter chain= number= next=chain may_be_value=yes
    done
    case $action:$number in : | I: | I:1) action=A ;; [E?]:*) chain= ;; esac
    table=${named_table:-$table}
}

is_a_table() {
    case $1 in filter | nat | mangle | raw | security) return 0 ;; *) return 1 ;; esac
}

# Returns, with nothing printed, if the printout has guards.
print_unless_it_shows_guards() {
    output=$(exec "$real" ${verb:+"$verb"} ${patience:+"$patience"} "$@")
    status=$?
    ! shows_guards || return 0
    trap - URG # A pager may take its time.
    [ -z "$output" ] || printf '%s\n' "$output" || exit 4
    exit "$status"
}

## iptables

# Legacy fetches the whole table for each question, which is wasted on a rule that is likely to be hidden.
is_worth_a_try() {
    case " $* " in *' -'[sd]' '* | *' --source '* | *' --destination '*) ;; *) return 0 ;; esac
    [ "${real##*/}" != xtables-legacy-multi ]
}

try_command() {
    table=filter
    read_words "$@"
    [ "$backend" != '?' ] || return 0
    [ "$action" != A ] || run_the_real_one "$@"
    is_a_table "$table" || return 0
    hold_off_first_commits
    if is_marked "$table" "$chain"; then
        [ "$action" = C ] && is_worth_a_try "$@" || return 0
        # A rule that is in plain sight is there. Anything that iptables has to say, it will say again.
        if output=$(exec "$real" ${verb:+"$verb"} ${patience:+"$patience"} "$@" 2>&1) && [ -z "$output" ]; then exit 0; fi
        return 0
    fi
    case $action:$chain:$number in
        [LS]:*:) print_unless_it_shows_guards "$@" ;;
        E:*) run_the_real_one "$@" ;;
        C:?*: | X:?*:) # Only a failure can be due to guards: they hide the rule, or still call the chain.
            { complaint=$(exec "$real" ${verb:+"$verb"} ${patience:+"$patience"} "$@" 2>&1 >&3 3>&-); } 3>&1
            outcome=$?
            case $outcome:$action:$complaint in
                0:* | *:X:*'No chain/target/match by that name.') ;;
                *:X:*) ! has_guards "$table" '' || return 0 ;;
                *) ! has_guards "$table" "$chain" || return 0 ;;
            esac
            [ -z "$complaint" ] || printf '%s\n' "$complaint" >&2
            exit "$outcome"
            ;;
        *) has_guards "$table" "$chain" || run_the_real_one "$@" ;;
    esac
}

[ "$tool" != "$stem" ] || try_command "$@"

## iptables-save

try_save() {
    [ "$backend" != '?' ] || return 0
    case $* in
        '-t '* | '--table '*) [ $# = 2 ] && table=$2 || table= ;;
        '-c -t '* | '--counters --table '*) [ $# = 3 ] && table=$3 || table= ;;
        *) table= ;;
    esac
    hold_off_first_commits
    ! is_marked "$table" '' || return 0
    for word; do
        case $word in
            --f* | -f* | -[!-]*f*) # The rules go to a file.
                output=$(exec "$real" ${verb:+"$verb"} ${patience:+"$patience"} 2>&1) && ! shows_guards && run_the_real_one "$@"
                return 0
                ;;
        esac
    done
    print_unless_it_shows_guards "$@"
}

[ "$tool" != "$stem-save" ] || try_save "$@"

## iptables-restore --noflush

# Runs the batch in $input, unless a line of it concerns a changed chain.
try_batch() {
    action=A concerns=' ' count=0 table=
    IFS=$newline
    for line in $input; do
        case $line in
            '-A '* | '#'* | COMMIT) continue ;;
            '*'*) table=${line#?}; continue ;;
            :*) # This flushes a user's chain. Of a built-in one, it only sets the policy.
                chain=${line#?} chain=${chain%% *}
                case $table:$chain in
                    *:OUTPUT | filter:INPUT | filter:FORWARD | raw:PREROUTING | nat:PREROUTING) continue ;;
                    nat:INPUT | nat:POSTROUTING | mangle:INPUT | mangle:FORWARD) continue ;;
                    mangle:PREROUTING | mangle:POSTROUTING | security:INPUT | security:FORWARD) continue ;;
                esac
                ;;
            *)
                IFS=' 	'
                case $line in *\"*) line="${line%%\"*}? -?" ;; esac # What is quoted is in doubt.
                was=$action
                # shellcheck disable=SC2086
                read_words $line
                [ "$action" != A ] || { action=$was; continue; }
                [ "$action" != X ] || chain=
                ;;
        esac
        action='?'
        is_a_table "$table" || { unset IFS; return 0; }
        case $chain in *[!A-Za-z0-9._-]*) chain= ;; esac
        case $concerns in *" $table: "* | *" $table:$chain "*) continue ;; esac
        count=$((count + 1))
        [ "$count" -le 8 ] || chain= # One look at the table is cheaper than many at its chains.
        concerns="$concerns$table:$chain "
    done
    unset IFS
    [ "$backend" != '?' ] || return 0
    hold_off_first_commits
    for concern in $concerns; do
        case $concerns in *" ${concern%:*}: "*) [ -z "${concern#*:}" ] || continue ;; esac
        table=${concern%:*} chain=${concern#*:}
        if is_marked "$table" "$chain" || has_guards "$table" "$chain"; then return 0; fi
    done
    run_the_real_one "$@"
}

if [ "$tool" = "$stem-restore" ]; then
    if [ -n "$file_at" ]; then # It may be a pipe, which can be read only once. So it becomes the input.
        [ -r "$file" ] && [ ! -d "$file" ] || run_the_real_one "$@"
        exec <"$file"
        at=0
        for word; do
            shift
            [ "$((at += 1))" = "$file_at" ] || set -- "$@" "$word"
        done
    fi
    input=$(command -p cat && echo .) || give_up "cannot read the rules, so none has changed"
    input=${input%.}
    [ -z "$keeps_rules" ] || try_batch "$@"
fi

## Python

# `iptables-save >FILE` has already emptied that file, so even a save that fails prints all the rules.
give_up_after_a_crash() {
    case $tool in *-save) (run_the_real_one "$@") ;; esac
    give_up "its Python was killed by signal $((status - 128)). Check the rules, and run the command again"
}

# Python is a child, since it exits with 1 when it cannot start. It passes on iptables' own 1 as 101.
ask_reorderd() {
    trap - URG
    printf reorderd 2>&- >/proc/self/comm # No commit may wait for us, since Python may wait for that commit.
    status=127
    if [ -x "$python" ]; then
        [ "$backend" != '?' ] || [ -n "$built_in" ] && found=$real || found=
        set -- -EPS -c 'import os, sys
sys.path.append(sys.argv[1])
os.environ["PATH"] = ":".join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
try:
    from reorderd.dropin.main import run
except Exception as error:
    sys.exit(f"reorderd: {error}")
status = run(sys.argv[2], sys.argv[4:], on_path=True, real=sys.argv[3] or None)
os._exit(101 if status == 1 else status)' "$package" "$tool" "$found" "$@"
        if [ -n "${input+yes}" ]; then
            printf %s "$input" | "$python" "$@" &
        else
            "$python" "$@" &
        fi
        trap 'kill $!; exit 129' HUP
        trap 'kill $!; exit 130' INT
        trap 'kill $!; exit 143' TERM
        wait $!
        status=$?
        shift 6
    fi
    case $status in 101) exit 1 ;; 1 | 126 | 127) ;; 13[4-9]) give_up_after_a_crash "$@" ;; *) exit "$status" ;; esac
    trouble="cannot start its Python, $python"
    case $tool:$action in
        *:A) run_the_real_one "$@" ;;
        *-save:*)
            (run_the_real_one "$@")
            give_up "$trouble. These rules are complete, but may hold an index. Install reorderd again"
            ;;
    esac
    give_up "$trouble, so this command was not run and no rule has changed. Install reorderd again"
}

ask_reorderd "$@"
