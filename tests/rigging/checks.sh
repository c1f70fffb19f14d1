# For tests in bash. Sourcing it moves into a private folder, $work, which is removed at the end.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
warnings=(-Wall -Wextra -Werror)

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

same() {
    [[ $1 == "$2" ]] || fail found: "$1" wanted: "$2"
}

# Shows a command's output only if it fails.
quietly() {
    "$@" >"$work/output" 2>&1 || fail "$(<"$work/output")"
}

# refused WORDS COMMAND...: the command must fail, and say these words, wherever it breaks its lines.
refused() {
    ! "${@:2}" >"$work/output" 2>&1 || fail "it has succeeded: ${*:2}"
    [[ $(tr -s ' \n' ' ' <"$work/output") == *"$1"* ]] || fail found: "$(<"$work/output")" wanted: "$1"
}

# Whatever reaches libc's syslog finds no /dev/log but the test's own.
with_private_dev() {
    unshare --mount --propagation private \
        sh -ec 'mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; exec "$@"' sh "$@"
}

run_tests() {
    for test; do
        echo "== $test"
        $test
    done
}
