#!/usr/bin/env bash
# Usage: archive.sh ARCHIVE. Uses the archive after unpacking and moving it, with no Rust in reach. Run as root.
set -euo pipefail
archive=$(realpath "$1")
source "$(dirname "$0")/user.sh"

tar -xf "$archive"
prefix="$work/moved here"
mv "$(basename "$archive" .tar.gz)" "$prefix"
shmqd=$prefix/bin/shmqd

mkdir tools
for tool in ar as awk cat cc cmake env grep ld make mkdir mknod mount objdump pkg-config rm sh tr uname unshare; do
    ln -s "$(command -v $tool)" tools
done
export PATH=$work/tools HOME=$work
unset LD_LIBRARY_PATH PKG_CONFIG_PATH

it_has_the_headers_the_manuals_and_the_licences() {
    for file in include/{shmq.h,shmq.hpp,shmq/format.hpp} share/man/{man1/shmq.1,man3/shmq_open.3,man8/shmqd.8} \
        share/doc/shmq/{LICENSE-APACHE,LICENSE-MIT,building.md} share/shmq/shmq.rules.yml; do
        [[ -s $prefix/$file ]] || fail "$file is missing"
    done
}

a_plain_cc_line_links_either_library() {
    cc "${warnings[@]}" "$hello" -o shared -I"$prefix/include" -L"$prefix/lib" -lshmq -Wl,-rpath,"$prefix/lib"
    says_hello ./shared
    cc "${warnings[@]}" "$hello" -o static -I"$prefix/include" "$prefix/lib/libshmq.a" -pthread -ldl
    says_hello ./static
}

pkg_config_leads_to_where_it_is_now() {
    local flags
    flags=$(PKG_CONFIG_LIBDIR=$prefix/lib/pkgconfig pkg-config --cflags --libs shmq)
    [[ $flags == "-I$work/moved"*" -L$work/moved"* ]] || fail "$flags"
    eval "cc \"\$hello\" -o configured $flags"
    LD_LIBRARY_PATH=$prefix/lib says_hello ./configured
}

cmake_finds_both_libraries() {
    cmake_builds_and_runs found -DCMAKE_PREFIX_PATH="$prefix"
}

cmake_refuses_them_to_a_project_with_another_word_size() {
    mkdir narrow
    printf '%s\n' 'cmake_minimum_required(VERSION 3.13)' 'project(narrow NONE)' 'set(CMAKE_SIZEOF_VOID_P 4)' \
        'find_package(shmq REQUIRED)' >narrow/CMakeLists.txt
    refused '(64-bit)' cmake -S narrow -B narrow/build -DCMAKE_PREFIX_PATH="$prefix"
}

the_preload_takes_syslogs_messages() {
    cc -xc -o old-style - <<<$'#include <syslog.h>\nint main(void) { syslog(LOG_INFO, "hello"); }'
    same "$(with_private_dev "$shmqd" --output - --format raw -- \
        env LD_LIBRARY_PATH="$prefix/lib" LD_PRELOAD=libshmq-syslog.so ./old-style)" hello
}

run_tests it_has_the_headers_the_manuals_and_the_licences a_plain_cc_line_links_either_library \
    pkg_config_leads_to_where_it_is_now cmake_finds_both_libraries cmake_refuses_them_to_a_project_with_another_word_size \
    the_preload_takes_syslogs_messages
