// Deferred messages read as libfmt would have made them, for seeded random specs and values. FMT_ROUNDS sets how many.
#include <fmt/format.h>

#include <cmath>
#include <random>
#include <shmq.hpp>

#include "../c/fixture.h"

namespace {

std::mt19937_64 random_bits(1);
shmqpp::logger logger;

size_t below(size_t limit) { return random_bits() % limit; }
std::string any_of(std::initializer_list<const char *> choices) { return choices.begin()[below(choices.size())]; }
std::string maybe(const std::string &text) { return below(3) == 0 ? text : ""; }

// `flags` are those of "+#0." that suit the type. fmt's releases differ on a 0 beside an alignment, so there is none.
std::string any_spec(std::string_view flags, std::string_view letters)
{
    const auto has = [&](char flag) { return flags.find(flag) != flags.npos; };
    const std::string align = maybe(maybe(any_of({"*", "0", "<", " ", "é", "─", "🦀"})) + any_of({"<", "^", ">"}));
    std::string spec = align + (has('+') ? maybe(any_of({"+", "-", " "})) : "") + (has('#') ? maybe("#") : "");
    spec += has('0') && align.empty() ? maybe("0") : "";
    spec += maybe(std::to_string(1 + below(30)));
    spec += has('.') ? maybe("." + std::to_string(below(below(8) ? 8 : 40))) : "";
    const char letter = letters[below(letters.size())];
    return letter == ' ' ? spec : spec + letter;
}

template <class T> void compare(const std::string &spec, const T &value)
{
    const std::string format = below(4) ? "{} {{" + std::string(spec.empty() && below(2) ? "{" : "{:") + spec + "}}} {}"
                                        : "{2} {1:" + spec + "} {0}";
    const std::string wanted = fmt::format(fmt::runtime(format), 1, value, "end");
    const int result = logger.info(shmqpp::runtime(format), 1, value, "end");
    const shmq_entry_t *entry = next_within(0);
    CHECK(entry);
    if (result != 0 || wanted != std::string_view(entry->message, entry->message_len)) {
        fmt::print("\"{}\" gave \"{}\", not \"{}\"\n", format, std::string_view(entry->message, entry->message_len), wanted);
        exit(1);
    }
}

template <class T> void compare_integer()
{
    const auto bits = (__uint128_t{random_bits()} << 64 | random_bits()) >> below(128);
    const auto value = static_cast<T>(below(2) ? bits : -bits);
    compare(any_spec(T(-1) < T(1) ? "+#0" : "#0", "   bBdoxX"), value);
    compare(any_spec("", "c"), static_cast<T>(' ' + below(90)));
}

template <class T> T any_float()
{
    const uint64_t bits = random_bits();
    T value;
    memcpy(&value, &bits, sizeof value);
    switch (below(8)) {
    case 0: return value;
    case 1: return std::initializer_list<T>{0, -T(0), INFINITY, -INFINITY, NAN, -NAN, T(1e-4), T(1e16)}.begin()[below(8)];
    case 2: return static_cast<T>(std::pow(10.0, static_cast<double>(below(50)) - 25));
    // Few bits after the point, which gives ties.
    case 3: return std::ldexp(static_cast<T>(bits >> (sizeof(T) == 4 ? 40 : 11)), -static_cast<int>(below(12)));
    case 4: return std::ldexp(T(1), static_cast<int>(below(200)) - 100);
    case 5: return static_cast<T>(static_cast<int>(below(2000)) - 1000) / 8;
    default: return static_cast<T>(static_cast<double>(bits >> below(64)) / std::pow(10.0, static_cast<double>(below(20))));
    }
}

void random_specs_and_values_give_what_fmt_gives()
{
    create_queue(MiB);
    logger = shmqpp::logger(nullptr, "test");
    const char *more = getenv("FMT_ROUNDS");
    for (int left = more ? atoi(more) : 3000; left > 0; left--) {
        compare_integer<signed char>(), compare_integer<unsigned char>(), compare_integer<short>(), compare_integer<int>();
        compare_integer<unsigned>(), compare_integer<long>(), compare_integer<unsigned long long>();
        compare_integer<__int128_t>(), compare_integer<__uint128_t>();
        compare("", any_float<float>()), compare("", any_float<double>());
        compare(any_spec("+#0.", "  eEfFgG"), any_float<float>());
        compare(any_spec("+#0.", "  eEfFgG"), any_float<double>());
        compare(any_spec("", " s"), below(2) == 0), compare(any_spec("#0", "bdx"), below(2) == 0);
        compare(any_spec("", " c"), static_cast<char>(1 + below(127)));
        compare(any_spec("+#0", "bdoX"), static_cast<char>(below(256)));
        compare(any_spec("", " p"), reinterpret_cast<const void *>(random_bits() >> below(64)));
        std::string text;
        for (size_t pieces = below(6); pieces > 0; pieces--)
            text += any_of({"a", "word ", "{}", "%s", "é", "中文", "🦀", "한", "\n", "a longer piece of text"});
        compare(any_spec(".", " s"), text), compare(any_spec(".", " s"), std::string_view(text)), compare("", text.c_str());
    }
    CHECK(queue_holds("{} {{{"));
}

} // namespace

int main()
{
    const struct test tests[] = {TEST(random_specs_and_values_give_what_fmt_gives)};
    return run_tests(tests, COUNT(tests));
}
