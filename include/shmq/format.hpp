// SPDX-License-Identifier: MIT OR Apache-2.0
// A part of shmq.hpp: checking a format in fmt's syntax against the types of its arguments.
// All that is in shmqpp::detail may change in any release.
#ifndef SHMQ_FORMAT_HPP
#define SHMQ_FORMAT_HPP

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <type_traits>

namespace shmqpp::detail {

// What an argument is stored as. The letters are those of the queue's format.
enum class kind : char {
    other = 0, // It needs a formatter.
    signed64 = 'i',
    unsigned64 = 'u',
    signed128 = 'I',
    unsigned128 = 'U',
    float32 = 'f',
    float64 = 'd',
    boolean = 'b',
    character = 'c',
    string = 's',
    pointer = 'p',
};

template <class T, class... Any> constexpr bool is_one_of = (std::is_same_v<T, Any> || ...);

template <class T> constexpr bool is_string = is_one_of<T, char *, const char *, std::string_view>;
template <class Allocator> constexpr bool is_string<std::basic_string<char, std::char_traits<char>, Allocator>> = true;

// By exact types, since one that merely converts to these may have a formatter of its own.
template <class Argument> constexpr kind kind_of()
{
    using T = std::decay_t<Argument>;
#ifdef __SIZEOF_INT128__
    if (is_one_of<T, __int128_t, __uint128_t>)
        return std::is_same_v<T, __int128_t> ? kind::signed128 : kind::unsigned128;
#endif
    return is_one_of<T, signed char, short, int, long, long long>                                      ? kind::signed64
           : is_one_of<T, unsigned char, unsigned short, unsigned, unsigned long, unsigned long long> ? kind::unsigned64
           : is_one_of<T, void *, const void *, std::nullptr_t>                                       ? kind::pointer
           : std::is_same_v<T, float>                                                                 ? kind::float32
           : std::is_same_v<T, double>                                                                ? kind::float64
           : std::is_same_v<T, bool>                                                                  ? kind::boolean
           : std::is_same_v<T, char>                                                                  ? kind::character
           : is_string<T>                                                                             ? kind::string
                                                                                                      : kind::other;
}

template <class... Args> constexpr bool are_deferred = ((kind_of<Args>() != kind::other) && ...);
template <class... Args> constexpr kind kinds_of[] = {kind_of<Args>()..., kind::other};

// The largest width or precision that a reader takes.
constexpr std::size_t max_amount = 4096;
constexpr std::size_t not_given = SIZE_MAX;

// A width or a precision: a number, or the index of the argument that has it.
struct amount {
    std::size_t value = not_given;
    std::size_t argument = not_given;
};

// {[argument][:[[fill]align][sign][#][0][width][.precision][letter]]}
struct placeholder {
    std::size_t argument = 0;
    std::string_view flags; // From the fill to the 0.
    amount width, precision;
    char letter = 0;
    std::size_t fill_size = 1;
    // Whether the reader can take it as it is written: it names no argument, not even for an amount.
    bool is_plain = true;

    // The most that it adds to the text, beyond what is stored.
    constexpr std::size_t growth(kind type) const
    {
        const std::size_t padding = width.value == not_given ? 0 : width.value * fill_size;
        const std::size_t bits = type == kind::signed128 || type == kind::unsigned128 ? 128 : 64;
        if (type == kind::string)
            return padding;
        if (type != kind::float32 && type != kind::float64)
            return padding + 4 + (letter == 'b' || letter == 'B' ? bits : bits / 3);
        // A double has 309 digits before its point at most.
        return padding + (letter == 'f' || letter == 'F' ? 320 : 32) + (precision.value == not_given ? 0 : precision.value);
    }
};

// Not constexpr, so that a call ends the compilation of a wrong format, with the cause in the compiler's message.
inline void the_format_is_wrong(const char *) {}

// Walks along a format.
class parser {
public:
    const char *error = nullptr;

    constexpr parser(std::string_view format, const kind *kinds, std::size_t count)
        : format_(format), kinds_(kinds), count_(count)
    {
    }

    constexpr std::size_t position() const { return at_; }

    // Gives the text up to the next placeholder or the end, with its doubled braces.
    constexpr std::string_view text()
    {
        const std::size_t start = at_;
        for (;; at_ += 2) {
            std::size_t at = at_;
            while (at < format_.size() && !is_among(format_[at], '{', '}', '\0'))
                at++;
            at_ = at;
            if (peek() == '\0' || peek() != peek(1))
                break;
        }
        if (peek() == '}')
            fail("a } has no {; write }} for the character");
        else if (peek() == '\0' && at_ < format_.size())
            fail("the format holds a zero byte");
        return {format_.data() + start, at_ - start};
    }

    // After text(): reads the placeholder. False at the end, and after an error.
    constexpr bool next(placeholder &found)
    {
        if (error || !skip('{'))
            return false;
        found = placeholder{};
        found.is_plain = !is_digit();
        found.argument = argument();
        if (!error && skip(':'))
            spec(found, kinds_[found.argument]);
        if (!skip('}'))
            fail(at_ < format_.size() ? "a placeholder has something unknown before its }"
                                      : "a { has no }; write {{ for the character");
        return !error;
    }

private:
    std::string_view format_;
    const kind *kinds_;
    std::size_t count_, at_ = 0, next_argument_ = 0;
    bool has_numbered_ = false;

    template <class T, class... Any> static constexpr bool is_among(T value, Any... any) { return ((value == any) || ...); }

    static constexpr bool suits(char letter, kind type)
    {
        switch (type) {
        case kind::float32:
        case kind::float64: return is_among(letter, 'f', 'F', 'e', 'E', 'g', 'G');
        case kind::string: return letter == 's';
        case kind::pointer: return letter == 'p';
        default: return is_among(letter, 'd', 'x', 'X', 'o', 'b', 'B', type == kind::boolean ? 's' : 'c');
        }
    }

    constexpr char peek(std::size_t ahead = 0) const { return at_ + ahead < format_.size() ? format_[at_ + ahead] : '\0'; }
    constexpr bool is_digit() const { return peek() >= '0' && peek() <= '9'; }
    constexpr bool skip(char wanted) { return peek() == wanted && ++at_; }

    constexpr void fail(const char *cause)
    {
#ifdef __cpp_consteval
        if (std::is_constant_evaluated())
            the_format_is_wrong(cause);
#endif
        if (!error)
            error = cause;
    }

    constexpr std::size_t number()
    {
        std::size_t value = 0;
        for (; is_digit(); at_++)
            value = value > max_amount ? value : 10 * value + static_cast<std::size_t>(peek() - '0');
        return value;
    }

    constexpr std::size_t argument()
    {
        if (!is_digit() && peek() != ':' && peek() != '}' && at_ < format_.size())
            fail("an argument is named by its number, or not at all");
        has_numbered_ |= is_digit();
        const std::size_t index = is_digit() ? number() : next_argument_++;
        if (has_numbered_ && next_argument_ != 0)
            fail("the format numbers some arguments and not others");
        if (index >= count_)
            fail("the format needs more arguments than it has");
        return index;
    }

    constexpr bool read(amount &into, placeholder &found)
    {
        if (is_digit()) {
            into.value = number();
            if (into.value > max_amount)
                fail("a width or a precision is over 4096");
        } else if (skip('{')) {
            found.is_plain = false;
            into.argument = argument();
            if (!error && (!skip('}') || (kinds_[into.argument] != kind::signed64 && kinds_[into.argument] != kind::unsigned64)))
                fail("a width or a precision must be an integer");
        }
        return into.value != not_given || into.argument != not_given;
    }

    constexpr void spec(placeholder &found, kind type)
    {
        const std::size_t start = at_;
        const auto lead = static_cast<unsigned char>(peek());
        const std::size_t fill_size = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : lead >= 0xc0 ? 2 : 1;
        if (lead != '\0' && lead != '{' && lead != '}' && is_among(peek(fill_size), '<', '^', '>')) {
            found.fill_size = fill_size;
            at_ += fill_size;
        }
        at_ += is_among(peek(), '<', '^', '>');
        const std::size_t after_align = at_;
        at_ += is_among(peek(), '+', '-', ' ');
        skip('#');
        skip('0');
        const bool has_number_flags = at_ != after_align;
        found.flags = {format_.data() + start, at_ - start};
        read(found.width, found);
        const bool has_precision = skip('.');
        if (has_precision && !read(found.precision, found))
            fail("a . has no precision");
        if (is_among(peek(), 'a', 'A', 'L', '?'))
            fail("a, A, L and ? are not taken here; format that argument with fmt first");
        if (peek() != '}' && at_ < format_.size())
            found.letter = format_[at_++];

        const bool is_float = type == kind::float32 || type == kind::float64;
        if (at_ != start && format_[at_ - 1] == '\0')
            fail("the format holds a zero byte");
        if (found.letter && !suits(found.letter, type))
            fail("a placeholder's letter does not suit the type of its argument");
        if (has_precision && !is_float && type != kind::string)
            fail("only a float or a string has a precision");
        const bool is_number = found.letter ? !is_among(found.letter, 'c', 's', 'p')
                                            : !is_among(type, kind::boolean, kind::character, kind::string, kind::pointer);
        if (has_number_flags && !is_number)
            fail("only a number has a sign, a # or a 0");
    }
};

// A format, and what a call needs to know of it.
struct checked_format {
    std::string_view text;
    const char *error = nullptr;
    std::size_t growth = 0;
    // Whether it can be stored as it is, with each argument in turn.
    bool is_plain = true;
    // The places of up to eight letters that say no more than Rust's `?` does, one in each byte. With that in their
    // place, a reader of release 0.2.0 can render the message too.
    std::uint64_t needless_letters = 0;

    // Before C++20 this runs at each call.
    [[gnu::flatten]] constexpr checked_format(std::string_view format, const kind *kinds, std::size_t count) : text(format)
    {
        parser walk(format, kinds, count);
        for (placeholder found; walk.text(), walk.next(found);) {
            const kind type = kinds[found.argument];
            growth += found.growth(type);
            is_plain &= found.is_plain;
            const bool is_needless = found.letter == 's' || (found.letter == 'f' && found.precision.value != not_given) ||
                                     (found.letter == 'd' && type != kind::boolean && type != kind::character);
            if (is_needless && walk.position() < 256)
                needless_letters = needless_letters << 8 | (walk.position() - 2);
        }
        error = walk.error;
        is_plain &= !error;
    }
};

} // namespace shmqpp::detail

#endif
