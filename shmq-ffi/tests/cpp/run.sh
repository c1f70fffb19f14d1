#!/usr/bin/env bash
# Usage: run.sh BUILD. Tests the C++ headers with g++ and clang, against the libshmq and the shmq in the folder BUILD.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
root=$(realpath "$here/../../..")
build=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

export PATH=$build:$PATH LD_LIBRARY_PATH=$build SHMQ_DIR=$work
clang=${CLANGXX:-clang++-19}
flags=(-Wall -Wextra -Werror -I"$root/include")
link=(-pthread -L"$build" -lshmq)

same() {
    [[ $1 == "$2" ]] || { printf 'found:\n%s\nwanted:\n%s\n' "$1" "$2" >&2; exit 1; }
}

# Usage: passes SOURCE COMPILER FLAG...
passes() {
    "$2" "${flags[@]}" "$here/$1.cpp" "${@:3}" "${link[@]}" -o "$1"
    "./$1"
}

the_logger_works_under_each_compiler_and_needs_no_other_library() {
    passes logger g++ -std=c++17 -fno-exceptions -fno-rtti
    passes logger g++ -std=c++20 -O2 -DHAS_FMT -lfmt
    passes logger "$clang" -std=c++17 -DHAS_FMT -lfmt
    passes logger "$clang" -std=c++20 -O2 -stdlib=libc++ -fno-exceptions -DSHMQ_NO_FMT -DHAS_STD_FORMAT
}

locations_and_uncaught_exceptions_are_recorded() {
    passes whereabouts g++ -std=c++17
    passes whereabouts "$clang" -std=c++20 -stdlib=libc++ -lc++abi
}

a_plug_in_that_has_caught_crashes_can_be_closed() {
    # Exported statics alone would keep it loaded.
    g++ -std=c++17 "${flags[@]}" "$here/unloaded.cpp" -shared -fPIC "${link[@]}" -o plug-in.so \
        -Wl,--version-script=<(echo '{ global: work; local: *; };')
    g++ "${flags[@]}" "$here/unloaded.cpp" -DHOST -ldl -o host
    same "$(ulimit -c 0; shmqd --report-exits --format raw -- ./host ./plug-in.so 2>&1 | tail -n2 | xargs)" \
        "what(): from the host killed by SIGABRT"
}

the_text_equals_fmts() {
    passes like_fmt g++ -std=c++20 -lfmt
}

spdlog_moves_in_one_line() {
    passes from_spdlog g++ -std=c++17 $(pkg-config --cflags --libs spdlog)
}

the_header_is_clean_under_stricter_warnings() {
    for compiler in g++ "$clang"; do
        "$compiler" -std=c++20 "${flags[@]}" -pedantic -Wshadow -Wconversion -Wold-style-cast -fsyntax-only -xc++ - <<'END'
#include <shmq.hpp>
int f(const shmqpp::logger &logger) { return logger.info({{"a", 1}, {"b", 0.5f}}, "{} {:.1f} {} {}", short{1}, 2.0, "s", 'c'); }
END
    done
}

a_wrong_call_does_not_compile_and_the_error_says_why() {
    while IFS='|' read -r call cause; do
        for compiler in g++ "$clang"; do
            "$compiler" -std=c++20 "${flags[@]}" -fsyntax-only -xc++ - 2>errors \
                <<<$'#include <shmq.hpp>\n'"struct odd {}; void f(shmqpp::logger &logger) { logger.info($call); }" && false
            grep -qE "$cause" errors || { cat errors; false; }
        done
    done <<'END'
"{} and {}", 1|needs more arguments
"{:d}", std::string()|letter does not suit
"{}", odd{}|do not all have a std::formatter
"{:d}", 0.5L|invalid type specifier|format_error
END
}

calls_that_share_a_static_keep_their_own_formats() {
    mkdir released
    git -C "$root" show d0a06feb77fcacd054a7527a50b5c6bc9b17cbbb:include/shmq.h >released/shmq.h
    for variant in "released -O2" "$root/include -O2" "$root/include -O0"; do
        local compile=(g++ "${variant##* }" -I"${variant% *}" "${flags[@]}" "$here/shared_site.cpp")
        "${compile[@]}" -shared -fPIC -DFORMAT='"by %s"' -DARGUMENT='"bob"' -o first.so
        "${compile[@]}" -shared -fPIC -DFORMAT='"by %d"' -DARGUMENT=7 -o second.so
        "${compile[@]}" -rdynamic "${link[@]}" -ldl -o host
        shmq create sites --size 1MiB
        SHMQ_QUEUE=sites ./host first.so second.so
        same "$(shmq drain sites --format raw | uniq -c | xargs)" "3 by bob 3 by 7 3 the host, by a longer path: alice"
        shmq rm sites
    done
}

the_guides_example_runs_as_printed() {
    block() { awk -v fence="\`\`\`$1" '/^```/ { on = $0 == fence && ++seen == 1; next } on' "$root/docs/cpp.md"; }
    block cpp >hello.cpp
    g++ -std=c++20 "${flags[@]}" hello.cpp "${link[@]}" -o hello
    same "$(shmqd -- ./hello | sed -E 's/^[^ ]+ //; s/\[[0-9]+\]//')" "$(block text | sed -E '1d; s/^[^ ]+ //; s/\[[0-9]+\]//')"
}

for test in ${CPP_TESTS:-the_logger_works_under_each_compiler_and_needs_no_other_library \
    locations_and_uncaught_exceptions_are_recorded \
    a_plug_in_that_has_caught_crashes_can_be_closed \
    the_text_equals_fmts \
    spdlog_moves_in_one_line \
    the_header_is_clean_under_stricter_warnings \
    a_wrong_call_does_not_compile_and_the_error_says_why \
    calls_that_share_a_static_keep_their_own_formats \
    the_guides_example_runs_as_printed}; do
    echo "== $test"
    $test
done
