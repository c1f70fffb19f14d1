#!/bin/sh
# What `make demo` shows. Usage: demo.sh FOLDER, where FOLDER has shmq, shmqd and examples/.
set -eu
PATH=$1:$1/examples:$PATH
SHMQ_DIR=$(mktemp -d)
export SHMQ_DIR
trap 'rm -rf "$SHMQ_DIR"' EXIT
cd "$SHMQ_DIR"

printf '\nTwo C and two Rust programs log at once, and shmqd merges their records in order:\n\n'
shmqd --output - -- sh -ec 'c-producer web & a=$!; c-producer cache & b=$!; producer db & c=$!; producer jobs
    wait $a; wait $b; wait $c'

cat >shmqd.toml <<'END'
log_level = "warning"

[queue.app]
size = "1MiB"
history = "1MiB"
report_exits = true
sink = [{ type = "file", path = "app.log", level = "info" }]
END
printf '\nA worker logs at debug level and gets a SIGKILL. The log file takes info and above, and says how it died:\n\n$ cat app.log\n'
shmqd --config shmqd.toml -- c-worker || test $? = 137
cat app.log
printf '\nThe history in memory has its last words, though the worker and shmqd are both gone:\n\n$ shmq logs app\n'
shmq logs app
