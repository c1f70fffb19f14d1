#!/usr/bin/env bash
# Usage: run.sh TARGET_DIR TRIPLE. Builds and installs shmq for TRIPLE, and tests it beside this machine's shmqd.
# The emulator runs arm64's instructions and ABI, but keeps the host's stronger memory ordering. Run as root.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
root=$(realpath "$here/../..")
source "$root/tests/rigging/checks.sh"
target_dir=$1 triple=$2
host=$target_dir/debug
prefix=$work/prefix
tools=${triple/-unknown/}
runner=()
[[ $triple != aarch64-* ]] || runner=(qemu-aarch64 -L "/usr/$tools")
for tool in "$tools-gcc" "${runner[@]:0:1}"; do
    command -v "$tool" >/dev/null || fail "$tool is missing; install the packages in tests/targets/packages.txt"
done
export PKG_CONFIG_PATH=$prefix/lib/pkgconfig SHMQ_DIR=$work

make_for_target() {
    make -sC "$root" CARGO_TARGET_DIR="$target_dir" TARGET="$triple" RUNNER="${runner[*]}" "$@"
}

# The log must be what the program has printed.
is_read_as_written() {
    rm -f q log
    "$host/shmq" create q --size 256KiB
    "$host/shmqd" --queue q --output log --format raw -- sh -c 'exec "$@" >printed' sh "${runner[@]}" "$@"
    [[ -s printed ]]
    diff printed log
}

make_builds_and_installs_everything() {
    make_for_target
    make_for_target install PREFIX="$prefix"
    [[ -s $prefix/share/man/man8/shmqd.8 ]]
}

c_is_read_as_written_shared_and_static() {
    "$tools-gcc" "${warnings[@]}" "$here/producer.c" -o shared $(pkg-config --cflags --libs shmq) -Wl,-rpath,"$prefix/lib"
    is_read_as_written ./shared
    quietly "$tools-gcc" "${warnings[@]}" -static "$here/producer.c" -o static $(pkg-config --static --cflags --libs shmq)
    is_read_as_written ./static
}

cpp_is_read_as_written() {
    "$tools-g++" -std=c++17 "${warnings[@]}" "$here/producer.cpp" -o cpp $(pkg-config --cflags --libs shmq) \
        -Wl,-rpath,"$prefix/lib" -static-libstdc++
    is_read_as_written ./cpp
}

rust_is_read_as_written() {
    local linker=$tools-gcc
    [[ $triple != *-musl ]] || linker=cc
    cargo build --quiet --locked --manifest-path "$root/Cargo.toml" --target-dir "$target_dir" --target "$triple" \
        -p shmq-core --all-features
    "${RUSTC:-rustc}" --edition 2024 -D warnings --target "$triple" -C linker="$linker" "$here/producer.rs" -o rust \
        --extern shmq_core="$target_dir/$triple/debug/libshmq_core.rlib" \
        -L dependency="$target_dir/$triple/debug/deps" -L dependency="$host/deps"
    is_read_as_written ./rust
}

its_shmqd_reads_this_machines_producer() {
    make -sC "$root" CARGO_TARGET_DIR="$target_dir" "$host/libshmq.so"
    cc "${warnings[@]}" -I"$root/include" "$here/producer.c" -o native -L"$host" -lshmq -Wl,-rpath,"$host"
    rm -f log
    "${runner[@]}" "$prefix/bin/shmqd" --queue theirs --output log --format raw -- sh -c './native >printed'
    diff printed log
}

# overlayfs puts a layer's number in the highest bits of its files' inodes.
it_opens_a_queue_with_a_high_inode_and_a_late_date() {
    mkdir lower upper merged
    unshare --mount --propagation private bash -ec '
        mount -t tmpfs none lower; mount -t tmpfs none upper; mkdir upper/{files,work}
        "$1/shmq" create lower/q --size 1MiB
        touch -d 2050-01-01 lower/q
        mount -t overlay none -o lowerdir=lower,upperdir=upper/files,workdir=upper/work,xino=on merged
        [[ $(stat -c %i merged/q) =~ ^[0-9]{11} ]]
        SHMQ_QUEUE=merged/q "${@:2}" ./rust >printed
        "$1/shmq" drain merged/q --format raw >log' bash "$host" "${runner[@]}"
    diff printed log
}

a_queue_beyond_its_address_space_is_refused() {
    refused 'less than 2 GiB' "$prefix/bin/shmq" create huge --size 2GiB
    "$host/shmq" create huge --size 2GiB
    refused 'less than 2 GiB' "$prefix/bin/shmq" stat huge
    rm huge
}

the_preload_and_the_crash_handler_work() {
    "$tools-gcc" "${warnings[@]}" "$here/guest.c" ${runner:+"$here/no_queued_faults.c"} -o guest \
        $(pkg-config --cflags --libs shmq) -Wl,-rpath,"$prefix/lib"
    local preload=(env LD_PRELOAD="$prefix/lib/libshmq-syslog.so")
    ((${#runner[@]} == 0)) || preload=("${runner[@]}" -E "${preload[1]}")
    "$host/shmq" create guests --size 1MiB
    same "$(ulimit -c 0; SHMQ_QUEUE=guests with_private_dev "${preload[@]}" ./guest 2>/dev/null || kill -l $?)" SEGV
    "$host/shmq" drain guests --format text >log
    for line in 'first\[.*: 3000000000 deferred' 'first\[.*: 1.5 at once' 'second\[.*SIGSEGV' '#0 .*/guest'; do
        grep -q "$line" log || fail "no $line in:" "$(<log)"
    done
}

cmake_builds_for_it_and_finds_only_what_fits() {
    local user=(env MAKEFLAGS= cmake -S "$root/tests/building/user")
    local cross=(-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_C_COMPILER="$tools-gcc")
    quietly "${user[@]}" -B found "${cross[@]}" -DCMAKE_PREFIX_PATH="$prefix"
    quietly "${user[@]}" -B added "${cross[@]}" -DWAY=add_subdirectory -DSOURCE="$root" -DSHMQ_TARGET="$triple" \
        -DSHMQ_TARGET_DIR="$target_dir" -DSHMQ_PROFILE=debug
    for build in found added; do
        quietly env MAKEFLAGS= cmake --build $build
        for program in $build/{shared,static}; do
            same "$("$host/shmqd" --output - --format raw -- "${runner[@]}" "$program")" $'6 times seven\nis 42.0'
        done
    done
    [[ $triple != i686-* ]] || refused '(32-bit)' "${user[@]}" -B wide -DCMAKE_PREFIX_PATH="$prefix"
}

the_c_tests_pass() {
    local names=($(basename -s .c "$root"/shmq-ffi/tests/c/*.c))
    if [[ $triple == *-musl ]]; then
        echo 'note: crash, printf, sandbox and syslog compare with glibc or reach into it, so they are left out'
        names=($(printf '%s\n' "${names[@]}" | grep -Evx 'crash|printf|sandbox|syslog'))
    fi
    make_for_target --keep-going "${names[@]/#/test-c-}"
}

the_cores_tests_pass() {
    make_for_target test-core
}

# Debian has no C++ library for musl.
own=(cpp_is_read_as_written)
[[ $triple != *-musl ]] || own=()
[[ $triple != i686-* ]] || own+=(a_queue_beyond_its_address_space_is_refused)
run_tests make_builds_and_installs_everything c_is_read_as_written_shared_and_static "${own[@]}" rust_is_read_as_written \
    its_shmqd_reads_this_machines_producer it_opens_a_queue_with_a_high_inode_and_a_late_date \
    the_preload_and_the_crash_handler_work cmake_builds_for_it_and_finds_only_what_fits the_c_tests_pass \
    the_cores_tests_pass
