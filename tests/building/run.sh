#!/usr/bin/env bash
# Usage: run.sh TARGET_DIR. The ways to build and pack the library, as far as the builds in that folder can serve them.
set -euo pipefail
source "$(dirname "$0")/user.sh"
target_dir=$1
shmqd=$target_dir/release/shmqd

make_in() {
    make -sC "$root" CARGO_TARGET_DIR="$@"
}

# With the files' dates, cargo takes the copy for the tree that it has built.
copy="$work/a copy"
mkdir "$copy"
git -C "$root" ls-files -z | tar -C "$root" --null -T - --format=posix -c | tar -C "$copy" -x
shared_build=(-DSOURCE="$copy" -DSHMQ_TARGET_DIR="$target_dir" -DSHMQ_PROFILE=debug)

cmake_builds_it_under_make_and_ninja_and_leaves_the_source_alone() {
    # This has make ask cargo, and link.
    touch "$copy/Cargo.toml" before
    cmake_builds_and_runs "with make" -G 'Unix Makefiles' -DWAY=FetchContent "${shared_build[@]}"
    [[ $target_dir/debug/libshmq.so -nt before ]]
    cmake_builds_and_runs "with ninja" -G Ninja -DWAY=add_subdirectory "${shared_build[@]}"
    same "$(find "$copy" -newer before)" ""
}

a_build_that_cannot_work_is_refused_with_the_way_out() {
    refused 'Set SHMQ_TARGET_DIR' configure "a space" -DWAY=add_subdirectory -DSOURCE="$copy"
    refused 'Set SHMQ_TARGET to' configure cross -DWAY=add_subdirectory -DSOURCE="$copy" -DCMAKE_SYSTEM_NAME=Linux
    refused 'set CARGO_TARGET_DIR' env -u CARGO_TARGET_DIR make -C "$copy"
    refused 'set CARGO_TARGET_DIR' make_in "$work/a space"
    refused 'rustc --print target-list' make_in "$work/none" TARGET=arm64
    refused 'rustup target add sparc64-unknown-linux-gnu' make_in "$work/none" TARGET=sparc64-unknown-linux-gnu CC=cc
    refused 'there is no missing-cc' make_in "$work/none" TARGET="$(rustc --print host-tuple)" CC=missing-cc
    # As when cargo's configuration sends the archive elsewhere.
    mkdir -p none/release
    refused 'give the same as TARGET' make_in "$work/none" CARGO=true libraries
    same "$(find none -name '*.a')" ""
}

# link_with FOLDER CFLAGS: the three libraries around the Rust half that is there.
link_with() {
    mkdir -p "$1/release"
    cp "$target_dir/release/libshmq_ffi.a" "$1/release"
    quietly make_in "$work/$1" -j2 CFLAGS="$2" LDFLAGS=-Wl,-z,relro libraries
}

exports_of() {
    nm -g --defined-only "$1" | awk 'NF == 3 { print $3 }'
}

marks_of() {
    readelf -n "$1" | sed -n 's/.*x86 feature: //p'
}

a_distributions_flags_leave_the_symbols_and_claim_only_the_shadow_stack() {
    local flags='-O2 -g -flto=auto -ffat-lto-objects -fvisibility=hidden -D_FORTIFY_SOURCE=2 -fstack-protector-strong' marks=
    [[ $(uname -m) != x86_64 ]] || flags+=' -fcf-protection' marks=SHSTK
    link_with hardened "$flags"
    same "$(exports_of hardened/release/libshmq.a)" "$(exports_of "$target_dir/release/libshmq.a")"
    for library in libshmq.a libshmq.so libshmq-syslog.so; do
        same "$(marks_of "hardened/release/$library")" "$marks"
    done
    for library in libshmq.a libshmq.so; do
        cc $flags -I"$root/include" "$hello" -o hello "hardened/release/$library" -Wl,-rpath,"$work/hardened/release"
        says_hello ./hello
    done
    [[ -z $marks ]] || link_with unmarked '-O2 -fcf-protection=none'
    [[ -z $marks ]] || same "$(marks_of unmarked/release/libshmq.a)" ""
}

an_archive_of_this_machines_build_serves_without_rust() {
    make_in "$target_dir" install PREFIX=/ DESTDIR="$work/stage"
    "$root/packaging/build-archive" stage shmq.tar.gz
    rm -r stage
    "$here/archive.sh" shmq.tar.gz
}

each_crate_would_be_packed_with_its_licences_and_a_readme() {
    for crate in shmq-{cli,command,core,daemon,figures,macros,text}; do
        same "$(cd "$root" && cargo package --quiet --list --locked --allow-dirty -p $crate | grep -E '^(LICENSE|README)' | xargs)" \
            'LICENSE-APACHE LICENSE-MIT README.md'
    done
}

run_tests cmake_builds_it_under_make_and_ninja_and_leaves_the_source_alone a_build_that_cannot_work_is_refused_with_the_way_out \
    a_distributions_flags_leave_the_symbols_and_claim_only_the_shadow_stack \
    an_archive_of_this_machines_build_serves_without_rust each_crate_would_be_packed_with_its_licences_and_a_readme
