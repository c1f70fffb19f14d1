#!/bin/sh
# run.sh FOLDER, which has the programs worker and collector: four workers fill a small queue, and their collector
# is killed five times in the middle of its work. It fails if a result is missing.
set -eu

programs=$1 jobs=50000
folder=$(mktemp -d)
workers='' collector=''
trap 'kill -KILL $workers $collector 2>/dev/null || :; rm -rf "$folder"' EXIT
trap 'exit 1' INT TERM

for name in a b c d; do
    "$programs/worker" "$folder/queue" $name $jobs &
    workers="$workers $!"
done
until [ -e "$folder/queue" ]; do
    kill -0 $!
    sleep 0.01
done

# Each collector prints into a pipe, which holds it up once the reader has had enough.
mkfifo "$folder/pipe"
start_collector() {
    "$programs/collector" "$folder/queue" >"$folder/pipe" &
    collector=$!
    exec 3<"$folder/pipe"
}
for _ in 1 2 3 4 5; do
    start_collector
    dd bs=100000 count=1 iflag=fullblock status=none <&3 >>"$folder/results"
    kill -KILL $collector
    wait $collector 2>/dev/null || :
    cat <&3 >>"$folder/results"
done

start_collector
cat <&3 >>"$folder/results" &
for worker in $workers; do
    wait "$worker"
done
kill -TERM $collector
wait
workers='' collector=''

printed=$(wc -l <"$folder/results") different=$(sort -u "$folder/results" | wc -l)
echo "$different of $((4 * jobs)) results came through 5 kills of the collector, $((printed - different)) of them twice"
[ "$different" -eq $((4 * jobs)) ]
