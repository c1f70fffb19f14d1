# Building and running user/, for the tests in this folder. They set $shmqd.
here=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
root=$(realpath "$here/../..")
source "$root/tests/rigging/checks.sh"
hello=$here/user/hello.c
export SHMQ_DIR=$work
unset MAKEFLAGS

says_hello() {
    same "$("$shmqd" --output - --format raw -- "$@")" $'6 times seven\nis 42.0'
}

needed_by() {
    objdump -p "$1" | awk '$1 == "NEEDED" { print $2 }'
}

configure() {
    cmake -S "$here/user" -B "$@"
}

# cmake_builds_and_runs FOLDER OPTION...
cmake_builds_and_runs() {
    quietly configure "$@"
    quietly cmake --build "$1" --parallel 2
    same "$(needed_by "$1/shared" | grep shmq)" libshmq.so.0
    same "$(needed_by "$1/static" | grep shmq)" ""
    says_hello "$1/shared"
    says_hello "$1/static"
}
