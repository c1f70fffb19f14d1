# Work that is begun early, beside other steps. It decides nothing: a later step asks for the same work, and finds
# it done, or does it and reports its errors.

declare -A ahead_groups
ahead_logs=$(mktemp -d)
trap 'for group in "${ahead_groups[@]}"; do kill -- "-$group" 2>/dev/null || true; done; rm -rf "$ahead_logs"' EXIT

# ahead NAME COMMAND...: starts the command in a process group of its own, which ends when the script does.
ahead() {
    set -m
    "${@:2}" </dev/null >"$ahead_logs/$1" 2>&1 &
    ahead_groups[$1]=$!
    set +m
}

# finish NAME: waits for the command, and shows what it printed.
finish() {
    wait "${ahead_groups[$1]}" || true
    unset "ahead_groups[$1]"
    echo "== $1, begun ahead"
    cat "$ahead_logs/$1"
}
