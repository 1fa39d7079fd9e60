# shellcheck shell=sh
# The part of scripts/deploy that runs on a host. It is sent with every call and never stored.
# It keeps to POSIX, and takes all its values as arguments. A call is `enter NAME`, then one verb.
set -eu
umask 077
# A broken connection must not leave a node stopped half-way through a restart.
trap '' HUP PIPE

UNIT=/etc/systemd/system/rumord.service
UNIT_MARK='# Written by rumord scripts/deploy.'
# A node hands over what it has accepted and exits within 8 s.
STOP_SECONDS=15
# The copy of the data that a change of wire version can go back to. It is within the data directory, since
# hard links cannot leave a file system.
KEPT=.before-upgrade

fail() {
    printf '%s\n' "$*" >&2
    exit 1
}

has() { command -v "$1" >/dev/null 2>&1; }

unit_is_ours() { [ -r $UNIT ] && read -r mark <$UNIT && [ "$mark" = "$UNIT_MARK" ]; }

enter() {
    dir=$HOME/.rumord/$1 data=$HOME/.rumord/$1/data mode=process
    if [ "$(id -u)" != 0 ]; then
        ! unit_is_ours || fail "rumord was deployed here as root; add --sudo"
    elif [ -d /run/systemd/system ] && [ ! -d "$dir" ]; then
        dir=/opt/rumord data=/var/lib/rumord mode=systemd
        unit_is_ours || ! systemctl cat rumord.service >/dev/null 2>&1 ||
            fail "there is a rumord.service that this script did not write; remove it first"
    fi
    # A step of an interrupted run may still be under way, and what it leaves decides the next one.
    while [ -r "$dir/busy" ] && read -r other rest <"$dir/busy" && [ "$(identity "$other")" = "$other $rest" ]; do
        sleep 1
    done
}

# Prints what tells a process from every other, even after its id has been used again.
identity() {
    read -r boot </proc/sys/kernel/random/boot_id
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
    # shellcheck disable=SC2086 # The fields after the command's name; the 20th is the start time.
    set -- "$1" ${stat##*) }
    [ "$2" != Z ] && echo "$1 $boot ${21}"
}

# Also sets $pid, for a plain process.
running() {
    if [ "$mode" = systemd ]; then
        systemctl is-active --quiet rumord.service
    else
        [ -f "$dir/pid" ] && read -r pid rest <"$dir/pid" && [ "$(identity "$pid")" = "$pid $rest" ]
    fi
}

digest() {
    if has sha256sum; then sha256sum <"$1"; else cksum <"$1"; fi | {
        read -r sum _
        echo "$sum"
    }
}

# Prints the wire version that binary $1 speaks. 0.1.0 cannot be asked.
wire_of() {
    if [ "$("$1" --version)" = 'rumord 0.1.0' ]; then echo 'wire 1'; else "$1" version; fi | {
        while read -r word number; do [ "$word" != wire ] || echo "$number"; done
    }
}

# Prints each line of file $2, if there is one, as `$1=line`.
label() {
    [ -r "$2" ] || return 0
    while IFS= read -r line || [ -n "$line" ]; do printf '%s=%s\n' "$1" "$line"; done <"$2"
}

make_directory() {
    mkdir -p "$dir"
    [ "$mode" = systemd ] || return 0
    chmod 755 "$dir"
    id rumord >/dev/null 2>&1 || systemd-sysusers --inline 'u rumord - "rumord node"' >/dev/null
}

# Replaces file $1 with standard input in one step, with mode $2.
replace() {
    cat >"$dir/$1.part"
    chmod "$2" "$dir/$1.part"
    [ "$mode" = process ] || [ "$1" != keys ] || chown rumord "$dir/$1.part"
    mv -f "$dir/$1.part" "$dir/$1"
}

# Prints the addresses in /proc/net/$1 whose sockets wait for callers, which is state $2.
listeners() {
    [ -r "/proc/net/$1" ] || return 0
    while read -r _ address _ state _; do
        # A busy host has many TCP sockets, and those that listen come first.
        case $1:$state in *:"$2") echo "${1%6}=$address" ;; tcp*:st) ;; tcp*) break ;; esac
    done <"/proc/net/$1"
}

# $1 is a name that may be this host's.
probe() {
    printf '%s\n' "system=$(uname -s)" "machine=$(uname -m)" "hostname=$(uname -n)" "mode=$mode" "dir=$dir"
    [ ! -e "$data/voter.state" ] || echo stored=votes
    [ ! -e "$data/history" ] || echo stored=history
    if [ -n "$1" ] && has getent; then
        getent ahosts "$1" | while read -r found _; do echo "resolved=$found"; done
    fi
    for version in '' 6; do
        listeners "tcp$version" 0A
        listeners "udp$version" 07
    done
    ! running || echo running=yes
    [ ! -f "$dir/rumord" ] || printf '%s\n' "binary=$(digest "$dir/rumord")" "wire=$(wire_of "$dir/rumord")"
    label switch "$dir/switch"
    label concluded "$dir/concluded"
    ! is_on_trial || label trial "$dir/trial"
    label config "$dir/rumord.toml"
    label peers "$dir/peers"
    label keys "$dir/keys"
    [ "$mode" = process ] || label unit $UNIT
    label written_unit "$dir/rumord.service"
    label ipv4 /proc/net/fib_trie | {
        while read -r _ first second; do
            case "$first $second" in
            '/32 host LOCAL') echo "local=$address" ;;
            *) address=$second ;;
            esac
        done
    }
    label ipv6 /proc/net/if_inet6
}

# Takes a binary from standard input as rumord.new, if it has one of the two sums and runs here.
receive() {
    make_directory
    replace rumord.new 755
    sum=$(digest "$dir/rumord.new")
    if [ "$sum" != "$1" ] && [ "$sum" != "$2" ]; then
        rm -f "$dir/rumord.new"
        fail "the binary was damaged on its way"
    elif ! "$dir/rumord.new" --version >/dev/null; then
        rm -f "$dir/rumord.new"
        fail "the binary does not run here"
    fi
}

# Prints the wire version of the binary on standard input, and keeps nothing of it.
try_binary() {
    visitor=$HOME/.rumord-visitor.$$
    trap 'rm -f "$visitor"' EXIT
    cat >"$visitor"
    chmod 700 "$visitor"
    wire_of "$visitor"
}

reload() {
    running || return 0
    if [ "$mode" = systemd ]; then systemctl reload rumord.service; else kill -s HUP "$pid"; fi
}

# Takes the key file from standard input, and has a running node read it.
put_keys() {
    make_directory
    keys=$(cat)
    # A connection that broke early must not pass for a shorter file.
    case $keys in *'# end') ;; *) fail "the keys were cut short on their way" ;; esac
    echo "$keys" | replace keys 600
    reload
}

put_peers() {
    make_directory
    printf %s "$1" | replace peers 644
    reload
}

is_on_trial() { [ -f "$dir/switch" ] && [ -s "$dir/trial" ]; }

start() {
    if [ "$mode" = systemd ]; then
        cat "$dir/rumord.service" >$UNIT
        ! is_on_trial || printf '[Service]\nEnvironment=RUMORD_CLIENT=%s\n' "$(cat "$dir/trial")" >>$UNIT
        chmod 644 $UNIT
        systemctl daemon-reload
        systemctl reset-failed rumord.service 2>/dev/null || true
        systemctl enable --quiet rumord.service
        systemctl start --quiet rumord.service || fail "the service does not start: $(logs 5)"
        return
    fi
    cd "$dir"
    ! is_on_trial || { RUMORD_CLIENT=$(cat trial) && export RUMORD_CLIENT; }
    if has setsid; then detach='setsid'; else detach='nohup'; fi
    # The node keeps that file within bounds.
    RUMORD_LOG_FILE=$dir/log $detach "$dir/rumord" node --config "$dir/rumord.toml" </dev/null >>log 2>&1 &
    identity $! >pid || true
}

stop() {
    if [ "$mode" = systemd ]; then
        ! unit_is_ours || systemctl disable --quiet --now rumord.service
        return
    fi
    ! running || kill -s TERM "$pid"
    tenths=0
    while running; do
        [ $tenths -lt $((STOP_SECONDS * 10)) ] || kill -s KILL "$pid" || true
        [ $tenths -lt $((STOP_SECONDS * 20)) ] || fail "process $pid does not end"
        # POSIX promises whole seconds only.
        if sleep 0.1 2>/dev/null; then tenths=$((tenths + 1)); else sleep 1 && tenths=$((tenths + 10)); fi
    done
    rm -f "$dir/pid"
}

check_files() {
    for file; do
        [ -r "$file" ] || fail "$file is missing or unreadable; this script does not copy it"
        [ "$mode" = systemd ] || continue
        case $file in
        /home/* | /root/* | /tmp/* | /var/tmp/*) fail "the service's sandbox hides $file; put it under /etc" ;;
        esac
        if has setpriv && id rumord >/dev/null 2>&1; then
            setpriv --reuid rumord --regid rumord --init-groups test -r "$file" ||
                fail "the service's user cannot read $file; run: chown rumord $file"
        fi
    done
}

# Has the installed binary judge config $1, and writes nothing. The rest are flags for the files that it names.
check() {
    config=$1
    shift
    cd "$dir"
    printf %s "$config" | ./rumord node --check --config /dev/stdin \
        --key-file keys --peers /dev/null --log-level error "$@" >/dev/null
}

# Stages config $1 and unit $2, and has binary $3 judge them. The key and the seeds come later, so any key will do.
stage() {
    printf %s "$1" | replace rumord.toml.new 644
    [ "$mode" = process ] || printf %s "$2" | replace rumord.service.new 644
    if ! printf '%064d\n' 0 | "$dir/$3" node --check --config "$dir/rumord.toml.new" \
        --key-file /dev/stdin --peers /dev/null --log-level error >/dev/null; then
        unstage
        rmdir "$dir" "$HOME/.rumord" 2>/dev/null || true
        exit 1
    fi
}

# Starts the node anew with what was staged, and keeps what that replaces.
activate() {
    stop
    for file in rumord rumord.toml rumord.service; do
        rm -f "$dir/$file.previous"
        [ -f "$dir/$file.new" ] || continue
        [ ! -f "$dir/$file" ] || ln "$dir/$file" "$dir/$file.previous"
        mv -f "$dir/$file.new" "$dir/$file"
    done
    # Not at a roll-back, which would push out the log from before the upgrade.
    [ ! -f "$dir/log" ] || mv -f "$dir/log" "$dir/log.1"
    start
}

restore_files() {
    for file in rumord rumord.toml rumord.service; do
        [ ! -f "$dir/$file.previous" ] || mv -f "$dir/$file.previous" "$dir/$file"
    done
}

roll_back() {
    stop
    restore_files
    start
}

# Before staging: what earlier runs have left must neither be activated along with the new, nor be rolled back to.
unstage() {
    [ ! -f "$dir/switch" ] || fail "a change of wire version is under way here; \`upgrade\` finishes it"
    rm -f "$dir"/*.new "$dir"/*.previous  "$dir/trial"
    drop_kept
}

# The verbs of a change of wire version follow: `check_switch`, `halt`, `try_new`, and then `conclude` or
# `go_back`. The file `switch` is there from the second to the last, and either of those can be repeated.

# The service's user owns the data, so root must not follow a symbolic link that it finds there.
as_node() {
    if [ "$mode" = systemd ]; then setpriv --reuid rumord --regid rumord --clear-groups "$@"; else "$@"; fi
}

# Copies the data in directory $1 to the empty directory $2.
#
# The history is too large for that, but a finished segment of it is never written again. So those are
# linked, and made read-only in case the next release thinks otherwise. A segment is CHAPTER-NUMBER.log, and
# only the last one in each of the last two chapters can be unfinished.
copy_data() {
    from=$1 to=$2 last='' other=''
    for path in "$from"/history/*.log; do
        [ "${path%-*}" = "${last%-*}" ] || other=$last
        last=$path
    done
    [ ! -d "$from/history" ] || as_node mkdir "$to/history"
    set --
    for path in "$from"/* "$from"/history/*; do
        [ -e "$path" ] || continue
        name=${path#"$from"/}
        case $name in
        history | lost+found) continue ;;
        history/*.log) [ "$path" = "$last" ] || [ "$path" = "$other" ] || { set -- "$@" "$path" && continue; } ;;
        esac
        as_node cp -Rp "$path" "$to/$name"
        to_disk "$to/$name"
    done
    [ $# = 0 ] || as_node chmod a-w "$@"
    [ $# = 0 ] || as_node ln "$@" "$to/history"
    [ ! -d "$to/history" ] || to_disk "$to/history"
    to_disk "$to"
}

to_disk() { ! has sync || sync "$@"; }

drop_kept() {
    # The name goes at one stroke, so that half a copy is never taken for a whole one.
    [ ! -d "$data/$KEPT" ] || as_node mv "$data/$KEPT" "$data/$KEPT.part"
    [ -d "$data/$KEPT.part" ] || return 0
    to_disk "$data"
    set -- "$data"/history/*.log
    [ ! -e "$1" ] || as_node chmod u+w "$@"
    as_node rm -rf "$data/$KEPT.part"
}

check_switch() {
    [ -d "$data" ] || return 0
    as_node cp /dev/null "$data/$KEPT.probe" || fail "cannot copy the files in $data, as going back needs"
    as_node ln -f "$data/$KEPT.probe" "$data/$KEPT.link" && linked=yes || linked=
    as_node rm -f "$data/$KEPT.probe" "$data/$KEPT.link"
    [ -n "$linked" ] || [ ! -d "$data/history" ] ||
        fail "going back needs hard links in $data; to do without, run \`down\`, and then \`up\` with the new binary"
}

# Makes later calls wait for this one.
occupy() {
    identity $$ >"$dir/busy"
    trap 'rm -f "$dir/busy"' EXIT
}

# Stops the node. $1 describes the change, for a run that finds it unfinished.
halt() {
    occupy
    printf %s "$1" | replace switch 644
    to_disk "$dir/switch" "$dir"
    stop
}

# Keeps the data, and starts what was staged. Unless $1 is empty, the node takes clients only at that address.
try_new() {
    occupy
    if [ -d "$data" ]; then
        as_node mkdir "$data/$KEPT.part"
        copy_data "$data" "$data/$KEPT.part"
        as_node mv "$data/$KEPT.part" "$data/$KEPT"
        to_disk "$data"
    fi
    printf %s "$1" | replace trial 644
    to_disk "$dir/trial" "$dir"
    activate
}

# Gives up the way back, and lets the clients in. The record stays, to show that to a later run.
conclude() {
    occupy
    ! is_on_trial || stop
    [ ! -f "$dir/switch" ] || mv -f "$dir/switch" "$dir/concluded"
    rm -f "$dir/trial"
    to_disk "$dir"
    drop_kept
    running || start
}

go_back() {
    [ -f "$dir/switch" ] || return 0
    occupy
    stop
    if [ -d "$data/$KEPT" ]; then
        for path in "$data"/*; do [ "$path" = "$data/lost+found" ] || as_node rm -rf "$path"; done
        copy_data "$data/$KEPT" "$data"
    fi
    restore_files
    # Before the start, or a repetition would undo what the old node has stored since.
    drop_kept
    rm -f "$dir/trial"
    start
    rm -f "$dir/switch"
}

purge() {
    if [ "$mode" = systemd ] && unit_is_ours; then
        rm -rf $UNIT "$data"
        systemctl daemon-reload
    fi
    [ "$mode" = systemd ] || rm -rf "$data"
    for file in rumord rumord.toml rumord.service keys peers switch concluded trial busy; do
        rm -f "$dir/$file" "$dir/$file.new" "$dir/$file.part" "$dir/$file.new.part" "$dir/$file.previous"
    done
    rm -f "$dir/log" "$dir/log.1"
    rmdir "$dir" "$HOME/.rumord" 2>/dev/null || true
}

logs() {
    if [ "$mode" = systemd ]; then
        journalctl --quiet --no-pager --unit rumord.service --lines "$1" --output cat
    else
        { cat "$dir/log.1" "$dir/log" 2>/dev/null || true; } | tail -n "$1"
    fi
}

# Runs a rumord command against the node, if it is ours that runs.
ask() {
    running || return 0
    cd "$dir"
    ./rumord "$@"
}

# Publishes to subject $1, and prints the message if the node delivers it within $2 seconds. The rest are flags.
echo_message() {
    subject=$1 seconds=$2
    shift 2
    cd "$dir"
    {
        ./rumord sub --json --count 1 "$subject" "$@" 2>&1 &
        subscriber=$!
        while [ "$seconds" -gt 0 ] && sleep 1 && kill -0 $subscriber; do
            seconds=$((seconds - 1))
            [ $seconds -gt 0 ] || kill $subscriber
        done >/dev/null 2>&1 &
        wait $subscriber || true
    } 2>/dev/null | while IFS= read -r line; do
        case $line in
        subscribed*) ./rumord pub "$subject" 'a check by scripts/deploy' "$@" </dev/null ;;
        '{"type":"message"'*) printf '%s\n' "$line" ;;
        error*) fail "$line" ;;
        esac
    done
}
