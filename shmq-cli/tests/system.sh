#!/usr/bin/env bash
# Usage: system.sh SHMQ [TEST...]. Runs as root; each test gets a folder and a mount namespace.
set -euo pipefail
export LC_ALL=C.UTF-8

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# has PATTERN COMMAND...: its output matches, whatever its status.
has() {
    output=$("${@:2}" 2>&1) || true
    grep -Eq -- "$1" <<<"$output"
}

expect() {
    has "$@" || fail "expected /$1/ from ${*:2}, and got:" "$output"
}

eventually() {
    local deadline=$((SECONDS + 60))
    until has "$@" || ((SECONDS > deadline)); do sleep 0.05; done
    expect "$@"
}

terminal() { tmux -u -f /dev/null -S "$PWD/tmux" "$@"; }
screen() { terminal capture-pane -p; }
as_nobody() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }

promtool_accepts_the_metrics() {
    shmq create app --size 64K
    shmq create $'odd "name"\\\n\xff' --size 64K --order ticket
    head -c 100 queues/app >queues/short
    seq 9999 | shmq send app --when-full drop 2>/dev/null
    mkfifo input
    shmq send app --tag $'a"b\\\n\e\xff' <input &
    exec 3>input
    eventually '^shmq_producer_pending_bytes' shmq metrics --producers
    shmq metrics --producers 2>/dev/null | promtool check metrics
    exec 3>&-
    wait $!
}

man_reads_every_page_without_a_warning() {
    shmq generate share
    for page in share/man/man1/*.1; do
        warnings=$(MANWIDTH=80 man --warnings -l "$page" 2>&1 >/dev/null)
        [[ -z $warnings ]] || fail "$page: $warnings"
    done
    expect '^shmq-send\(1\) +shmq manual' man -M share/man shmq-send
    expect '^ +shmq send app access.log error.log$' man -M share/man shmq-send
}

# completes SHELL SET-UP: types into an interactive shell.
completes() {
    shmq generate share
    touch only-file.log
    terminal new-session -d -x 100 -y 20 "$1"
    terminal send-keys "$2; echo set\\ up" Enter
    eventually '^set up' screen
    while IFS='|' read -r typed completed; do
        terminal send-keys C-u "shmq $typed" Tab
        eventually "shmq $completed" screen
    done <<'END'
met|metrics
drain app --fol|drain app --follow
send app --level warn|send app --level warning
peek app --format j|peek app --format json
send app only-|send app only-file.log
END
}

bash_completes() { completes 'bash --norc' 'source share/bash-completion/completions/shmq'; }
zsh_completes() { completes 'zsh -f' 'fpath+=$PWD/share/zsh/site-functions; autoload compinit; compinit -u -D'; }
fish_completes() {
    completes 'fish --no-config' 'set fish_autosuggestion_enabled 0; source share/fish/vendor_completions.d/shmq.fish'
}

top_runs_in_tmux_and_leaves_it_as_it_was() {
    shmq create app --size 64K
    terminal new-session -d -x 80 -y 24 'bash --norc'
    terminal send-keys 'stty -g >before; shmq top -n 100ms; stty -g | cmp - before && echo restored $?' Enter
    eventually '^> app +0% ' screen
    seq 9999 | shmq send app --tag noisy --when-full drop 2>/dev/null
    eventually '^> noisy ' screen
    eventually '^latest lines of noisy' screen
    terminal resize-window -x 120 -y 40
    eventually '^app ─{116}$' screen
    terminal send-keys d
    eventually '▼DROP/S' screen
    terminal send-keys q
    eventually '^restored 0' screen
    expect '^0 1$' terminal display-message -p '#{alternate_on} #{cursor_flag}'
}

read_permission_is_enough_to_look_and_not_to_change() {
    shmq create app --size 64K --mode 0664
    shmq create closed --size 64K
    echo 'last words' | shmq send app --tag web
    expect 'last words' as_nobody shmq peek app
    expect 'web +gone +1 ' as_nobody shmq stat app
    expect '^app .* none' as_nobody shmq ls
    expect '^shmq_up\{queue="closed"\} 0' as_nobody shmq metrics
    expect 'warning +permissions .* you can only inspect it' as_nobody shmq check app
    expect 'belongs to group root, and you are not in it' as_nobody shmq check closed
    for command in drain send 'rm --force'; do
        expect 'permission denied' as_nobody shmq $command app </dev/null
    done
    expect '^1$' jq .pending <(shmq stat app --json)
}

new_folders_let_the_groups_of_their_queues_in_under_a_strict_umask() {
    export SHMQ_DIR=$PWD/queues/new/folder
    member() { setpriv --reuid=65534 --regid=65534 --groups="$1" "${@:2}"; }
    (umask 077 && shmq create first --size 64K --group 4242 && shmq create second --size 64K --group 4243)
    member 4242 shmq send first <<<hello
    member 4243 shmq send second <<<hello
    expect '^first ' member 4242 shmq ls
    expect 'permission denied' member 4243 shmq peek first
}

check_sees_a_tmpfs_that_is_nearly_full() {
    mount -t tmpfs -o size=4m tmpfs queues
    shmq create app --size 1M
    expect '^ok +space' shmq check app
    cp --sparse=always queues/app queues/sparse
    head -c 2900K /dev/zero >queues/filler
    expect '^warning +space .*nearly full' shmq check app
    expect '^failure +space .*not allocated' shmq check sparse
}

check_sees_a_coarse_clock_source() {
    shmq create app --size 64K
    shmq create tickets --size 64K --order ticket
    echo jiffies >source
    mount --bind source /sys/devices/system/clocksource/clocksource0/current_clocksource
    expect '^warning +clock +source jiffies is coarse' shmq check app
    expect '^ok +clock' shmq check tickets
}

containers_share_a_queue_through_its_folder() {
    shmq create app --size 1M --group 4242
    mkdir inside
    for name in one two; do
        unshare --mount --pid --fork --ipc --net sh -c "mount --bind queues inside && umount -l \$SHMQ_DIR &&
            SHMQ_DIR=inside exec setpriv --reuid=65534 --regid=65534 --groups=4242 shmq send app -t $name" <<<hello
    done
    expect 'one\[1\]: hello' shmq peek app
    expect 'two\[1\]: hello' shmq drain app
}

TESTS=(
    promtool_accepts_the_metrics
    man_reads_every_page_without_a_warning
    bash_completes
    zsh_completes
    fish_completes
    top_runs_in_tmux_and_leaves_it_as_it_was
    read_permission_is_enough_to_look_and_not_to_change
    new_folders_let_the_groups_of_their_queues_in_under_a_strict_umask
    check_sees_a_tmpfs_that_is_nearly_full
    check_sees_a_coarse_clock_source
    containers_share_a_queue_through_its_folder
)

if [[ $1 == --one ]]; then
    mount -t tmpfs -o mode=755 tmpfs "$2/work"
    cd "$2/work"
    mkdir queues
    mount -t tmpfs -o mode=755 tmpfs queues
    export HOME=$PWD SHMQ_DIR=$PWD/queues PATH=$2/bin:$PATH SHELL=/bin/sh
    unset TMUX NO_COLOR "${!XDG_@}"
    trap 'terminal kill-server 2>/dev/null || true' EXIT
    "$3"
    exit
fi

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
chmod 755 "$folder"
mkdir "$folder/work"
install -D "$1" "$folder/bin/shmq"
(($# == 1)) || TESTS=("${@:2}")
for test in "${TESTS[@]}"; do
    unshare --mount "$0" --one "$folder" "$test" || fail "FAILED $test"
    echo "ok $test"
done
