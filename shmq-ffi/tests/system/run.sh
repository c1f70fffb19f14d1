#!/usr/bin/env bash
# Installs shmq into a private folder, and tests it from there as its users would. Run as root.
set -euo pipefail
root=$(realpath "$(dirname "$0")/../../..")
tests=$root/shmq-ffi/tests
source "$root/tests/rigging/checks.sh"

prefix=$work/prefix
lib=$prefix/lib
export PATH=$prefix/bin:$PATH PKG_CONFIG_PATH=$lib/pkgconfig LD_LIBRARY_PATH=$lib SHMQ_DIR=$work

# The Nth fenced block of a language in docs/c.md.
block() {
    awk -v fence="\`\`\`$1" -v n="$2" '/^```/ { on = $0 == fence && ++seen == n; next } on' "$root/docs/c.md"
}

a_staged_install_writes_under_destdir_only_and_does_not_name_it() {
    make -sC "$root" install PREFIX="$prefix" DESTDIR="$work/stage"
    [[ ! -e $prefix ]]
    mv "$work/stage$prefix" "$prefix"
    same "$(grep -rlF "$work/stage" "$prefix")" ""
    for file in man/man1/shmq.1 man/man8/shmqd.8 bash-completion/completions/shmq{,d}; do [[ -s $prefix/share/$file ]]; done
    same "shmq $(pkg-config --modversion shmq)" "$(shmq --version)"
}

the_header_is_clean_in_each_language_and_checks_formats() {
    local strict=("${warnings[@]}" -pedantic -Wshadow -Wconversion -fsyntax-only -I"$prefix/include")
    local start=$'#include <shmq.h>\nint f(shmq_t *q, const char *s) { return '
    local calls='SHMQ_LOG(q, SHMQ_INFO, "none") || SHMQ_LOG(q, SHMQ_INFO, "%s", s); }'
    for standard in c99 c11; do cc -std=$standard "${strict[@]}" -xc - <<<"$start $calls"; done
    for standard in c++11 c++17; do c++ -std=$standard "${strict[@]}" -xc++ - <<<"$start $calls"; done
    for call in shmq_logf SHMQ_LOG; do
        cc "${strict[@]}" -xc - <<<"$start $call(q, 0, \"%d\", s); }" 2>mismatch || true
        grep -q 'Werror=format' mismatch
        c++ "${strict[@]}" -xc++ - <<<"$start $call(q, 0, \"%d\", s); }" 2>mismatch || true
        grep -q 'Werror=format' mismatch
    done
    c++ -std=c++17 "${strict[@]}" -xc++ - <<<'#include <shmq.hpp>'
    cc "${strict[@]}" -xc - <<<"$start SHMQ_LOG(q, 0, s, 1); }" 2>no-literal || true
    grep -q 'error: expected' no-literal
}

the_libraries_export_the_interface_and_nothing_else() {
    local names
    names=$(sed -n 's/^ *\(shmq_.*\);/\1/p' "$root/shmq-ffi/link/libshmq.map" | sort)
    same "$(nm -D --defined-only "$lib/libshmq.so" | awk '$2 != "A" && sub(/@@SHMQ_.*/, "", $3) { print $3 }' | sort)" "$names"
    same "$(nm -D --defined-only "$lib/libshmq.so" | grep -v SHMQ_)" ""
    same "$(nm -g --defined-only "$lib/libshmq.a" | awk 'NF == 3 { print $3 }' | sort)" "$names"
    same "$(nm -D --defined-only "$lib/libshmq-syslog.so" | grep -Ev 'log(_chk|mask)?$')" ""
    same "$(objdump -p "$lib/libshmq.so" | awk '$1 == "SONAME" { print $2 }')" libshmq.so.0
    for name in $names; do grep -qw "$name" "$prefix/share/man/man3/$name.3"; done
}

the_man_pages_format_without_warnings() {
    same "$(find "$prefix/share/man" -type f \( -name '*.3' -o -name 'libshmq*' \) -exec groff -man -ww -z {} \; 2>&1)" ""
}

the_guides_examples_run_as_printed() {
    block c 1 >hello.c
    sh -ec "$(block sh 1)" >hello.log
    same "$(sed -E 's/^[^ ]+ //; s/\[[0-9]+\]//' hello.log)" "$(block text 1 | sed -E 's/^[^ ]+ //; s/\[[0-9]+\]//')"
    block c 2 >reader.c
    cc "${warnings[@]}" reader.c -o reader $(pkg-config --cflags --libs shmq)
    shmq create guide --size 1MiB
    SHMQ_QUEUE=guide ./hello
    same "$(SHMQ_QUEUE=guide ./reader)" $'hello\n6 times 7 is 42\nslow request'
}

the_c_tests_pass_shared_and_static_through_pkg_config() {
    for source in "$tests"/c/*.c "$tests"/system/{root,levels}.c "$tests/system/host.cpp"; do
        local name=${source##*/} compiler=(cc -std=gnu11) preload=
        name=${name%.*}
        [[ $name != host ]] || compiler=(c++ -std=c++17)
        [[ $name != syslog ]] || preload=libshmq-syslog.so
        "${compiler[@]}" "${warnings[@]}" -g -c "$source" $(pkg-config --cflags shmq)
        "${compiler[@]}" "$name.o" -o "$name-shared" -pthread -Wl,--as-needed $(pkg-config --libs shmq) -ldl -lrt -lm
        "${compiler[@]}" "$name.o" -o "$name-static" $(pkg-config --static --libs shmq | sed 's/-lshmq/-l:libshmq.a/') -lrt -lm
        same "$(objdump -p "$name-static" | grep 'NEEDED.*shmq')" ""
        LD_PRELOAD=$preload "./$name-shared"
        LD_PRELOAD=$preload "./$name-static"
    done
    # glibc warns that a static program looks up group names through shared libraries.
    cc -static append.o -o append-all-static $(pkg-config --static --libs shmq) 2>static.log || { cat static.log; false; }
    ./append-all-static
}

a_plug_in_that_holds_the_static_library_can_be_loaded_and_closed() {
    mkdir plug-in
    cc -shared -o plug-in/libshmq.so.0 -u shmq_open "$lib/libshmq.a" -pthread -ldl -Wl,-z,nodelete
    LD_LIBRARY_PATH=$work/plug-in ./dlopen-shared
}

cmake_finds_both_libraries_in_a_tree_that_was_moved() {
    cp -a "$prefix" moved
    cmake -S "$tests/system" -B cmake -DCMAKE_PREFIX_PATH="$work/moved" >/dev/null
    MAKEFLAGS= cmake --build cmake >/dev/null
    same "$(grep -rlF "$prefix" cmake/CMakeFiles/test-*/{link.txt,flags.make})" ""
    for program in cmake/test-*; do LD_LIBRARY_PATH= "$program"; done
}

valgrind_finds_no_error_and_no_leak() {
    local valgrind=(env UNDER_VALGRIND=1 valgrind -q --error-exitcode=99 --leak-check=full --vgdb=no --fair-sched=yes)
    for name in append queue guest fork dlopen host; do "${valgrind[@]}" "./$name-shared"; done
    "${valgrind[@]}" ./append-static
    with_private_dev env LD_PRELOAD=libshmq-syslog.so "${valgrind[@]}" ./syslog-shared
}

a_rust_program_links_the_static_library_beside_its_own_std() {
    rustc --edition 2024 "$tests/system/rust_host.rs" -L "$lib" -l static=shmq
    ./rust_host 2>panic.log
    grep -q 'of the host' panic.log
}

python_and_perl_log_through_the_handler_and_the_preload() {
    with_private_dev env PYTHONPATH="$root/examples/python" /usr/bin/python3 -B "$tests/system/test_bindings.py"
}

the_demo_merges_four_processes_and_recalls_a_killed_one() {
    make -sC "$root" demo >demo.log
    same "$(grep -oE '[a-z]+\[[0-9]+\]' demo.log | sort | uniq -c | awk '{ print $1 }' | xargs)" "5 5 5 5 6"
    same "$(grep -o -e 'job 42' -e 'allocating 30.2 GiB' -e 'killed by SIGKILL' demo.log | xargs)" \
        "job 42 killed by SIGKILL job 42 allocating 30.2 GiB killed by SIGKILL"
}

run_tests \
    a_staged_install_writes_under_destdir_only_and_does_not_name_it \
    the_header_is_clean_in_each_language_and_checks_formats \
    the_libraries_export_the_interface_and_nothing_else \
    the_man_pages_format_without_warnings \
    the_c_tests_pass_shared_and_static_through_pkg_config \
    a_plug_in_that_holds_the_static_library_can_be_loaded_and_closed \
    cmake_finds_both_libraries_in_a_tree_that_was_moved \
    a_rust_program_links_the_static_library_beside_its_own_std \
    python_and_perl_log_through_the_handler_and_the_preload \
    valgrind_finds_no_error_and_no_leak \
    the_guides_examples_run_as_printed \
    the_demo_merges_four_processes_and_recalls_a_killed_one
