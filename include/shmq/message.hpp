// SPDX-License-Identifier: MIT OR Apache-2.0
// A part of shmq.hpp: appending a format and its arguments, for the reader to render.
//
// What is stored is the format, a zero byte, and for each placeholder its argument's letter and bytes.
#ifndef SHMQ_MESSAGE_HPP
#define SHMQ_MESSAGE_HPP

#include <cerrno>
#include <cstring>
#include <initializer_list>
#include <string>

#include "../shmq.h"
#include "format.hpp"

namespace shmqpp::detail {

// Where a record goes, and what it has beside its message.
struct envelope {
    shmq_t *q;
    int level;
    const shmq_value_t *values;
    std::size_t count;
};

// A string as a view, so that it is measured once, and anything else as it is.
template <class T> [[gnu::always_inline]] inline auto plain_value(const T &argument)
{
    if constexpr (kind_of<T>() != kind::string)
        return argument;
    else if constexpr (std::extent_v<T> != 0) // The size of an array bounds its string, which needs no zero byte then.
        return std::string_view(argument, strnlen(argument, std::extent_v<T>));
    else if constexpr (std::is_pointer_v<T>)
        return std::string_view(argument ? argument : "(null)");
    else
        return std::string_view(argument);
}

// A plain value, but a string is cut a byte beyond the record limit. No message that fits can show the rest.
template <class T> T within_limit([[maybe_unused]] const envelope &to, T value)
{
    if constexpr (kind_of<T>() == kind::string)
        return value.substr(0, static_cast<std::size_t>(shmq_max_record(to.q)) + 1);
    else
        return value;
}

// Gives `out` what is stored for a plain value: copy() for bytes that are made here, and refer() for the caller's.
template <class Out, class T> [[gnu::always_inline]] inline void store(Out &out, const T &argument)
{
    constexpr kind type = kind_of<T>();
    const auto copy = [&out](auto value) __attribute__((always_inline)) { out.copy(&value, sizeof value); };
    copy(type);
    if constexpr (type == kind::string) {
        copy(static_cast<std::uint32_t>(argument.size()));
        out.refer(argument);
    } else if constexpr (type == kind::signed64) {
        copy(std::int64_t{argument});
    } else if constexpr (type == kind::unsigned64) {
        copy(std::uint64_t{argument});
    } else if constexpr (type == kind::character) {
        copy(std::uint32_t{static_cast<unsigned char>(argument)});
    } else if constexpr (type == kind::pointer) {
        copy(std::uint64_t{reinterpret_cast<std::uintptr_t>(static_cast<const void *>(argument))});
    } else {
        copy(argument);
    }
}

// Three kinds of `out`.
struct measurer {
    std::size_t len;

    [[gnu::always_inline]] void copy(const void *, std::size_t size) { len += size; }
    [[gnu::always_inline]] void refer(std::string_view string) { len += string.size(); }
};

struct copier {
    char *end;

    [[gnu::always_inline]] void copy(const void *bytes, std::size_t size)
    {
        std::memcpy(end, bytes, size);
        end += size;
    }

    [[gnu::always_inline]] void refer(std::string_view string)
    {
        const char *start = string.data();
        const std::size_t size = string.size();
        // Hides what they point into, or g++ warns of the branches below that a short array never takes.
        __asm__("" : "+r"(start), "+r"(end));
        // For the many short strings, two copies that may overlap cost less than a call.
        if (size - 8 <= 8) {
            std::memcpy(end, start, 8);
            std::memcpy(end + size - 8, start + size - 8, 8);
        } else if (size - 4 < 4) {
            std::memcpy(end, start, 4);
            std::memcpy(end + size - 4, start + size - 4, 4);
        } else if (size != 0) {
            std::memcpy(end, start, size);
        }
        end += size;
    }
};

// It makes pieces: runs of copied bytes, with the caller's strings between them.
struct gatherer : copier {
    char *run;
    iovec *piece;

    void end_run()
    {
        *piece++ = {run, static_cast<std::size_t>(end - run)};
        run = end;
    }

    void refer(std::string_view string)
    {
        end_run();
        // An empty view may have no address.
        *piece++ = {string.data() ? const_cast<char *>(string.data()) : run, string.size()};
    }
};

inline int append_piece(const envelope &to, char *bytes, std::size_t len, std::size_t growth)
{
    const iovec piece{bytes, len};
    const shmq_pieces_t message{&piece, 1, len, growth};
    return shmq_log_pieces(to.q, to.level, &message, to.values, to.count);
}

template <class... Values>
[[gnu::noinline]] int append_long(envelope to, std::string_view format, std::size_t growth, Values... values)
{
    measurer size{format.size() + 1};
    (store(size, values = within_limit(to, values)), ...);
    constexpr std::size_t longest_value = 17;
    char bytes[1 + longest_value * sizeof...(Values)];
    iovec pieces[3 + 2 * sizeof...(Values)];
    gatherer out{{bytes}, bytes, pieces};
    out.refer(format);
    out.copy("", 1);
    (store(out, values), ...);
    out.end_run();
    const shmq_pieces_t message{pieces, static_cast<std::size_t>(out.piece - pieces), size.len, growth};
    return shmq_log_pieces(to.q, to.level, &message, to.values, to.count);
}

// The usual call. It does not allocate.
template <class... Values>
[[gnu::always_inline]] inline int append_plain(const envelope &to, const checked_format &format, Values... values)
{
    measurer size{format.text.size() + 1};
    (store(size, values), ...);
    char bytes[512];
    if (__builtin_expect(size.len > sizeof bytes, 0))
        return append_long(to, format.text, format.growth, values...);
    copier out{bytes};
    if (!format.text.empty())
        out.copy(format.text.data(), format.text.size());
    for (std::uint64_t places = format.needless_letters; places != 0; places >>= 8)
        bytes[places & 0xff] = '?';
    out.copy("", 1);
    (store(out, values), ...);
    return to.count == 0 ? shmq_log_braces(to.q, to.level, bytes, size.len, format.growth)
                         : append_piece(to, bytes, size.len, format.growth);
}

// An argument of any deferred type.
struct stored_argument {
    std::string bytes;
    // As a width or a precision. A negative number is a huge one.
    std::uint64_t as_amount = not_given;

    template <class T> explicit stored_argument(const T &argument)
    {
        store(*this, plain_value(argument));
        if constexpr (kind_of<T>() == kind::signed64 || kind_of<T>() == kind::unsigned64)
            as_amount = static_cast<std::uint64_t>(argument);
    }

    void copy(const void *start, std::size_t size) { bytes.append(static_cast<const char *>(start), size); }
    void refer(std::string_view string) { bytes += string; }
};

// A wrong format loses nothing: the record has the format, the cause and the arguments.
inline int append_wrong(const envelope &to, std::string_view format, const char *cause,
                        std::initializer_list<stored_argument> arguments)
{
    std::string stored = "{} [{}]";
    for (std::size_t count = arguments.size(); count != 0; count--)
        stored += " {}";
    stored += '\0' + stored_argument(format).bytes + stored_argument(cause).bytes;
    for (const stored_argument &argument : arguments)
        stored += argument.bytes;
    const int result = append_piece(to, stored.data(), stored.size(), 64 * arguments.size());
    return result < 0 ? result : -EINVAL;
}

// Any other call: the format is rewritten without its numbers of arguments, and with its amounts filled in.
[[gnu::noinline]] inline int append_rewritten(const envelope &to, std::string_view format, const kind *kinds,
                                              std::initializer_list<stored_argument> arguments)
{
    parser walk(format, kinds, arguments.size());
    std::string stored, values;
    std::size_t growth = 0;
    for (placeholder found; stored += walk.text(), walk.next(found);) {
        const std::string &value = arguments.begin()[found.argument].bytes;
        for (amount *given : {&found.width, &found.precision}) {
            if (given->argument == not_given)
                continue;
            const std::uint64_t number = arguments.begin()[given->argument].as_amount;
            const bool is_string_limit = given == &found.precision && kinds[found.argument] == kind::string;
            if (number <= max_amount)
                given->value = static_cast<std::size_t>(number);
            else if (!is_string_limit || number > INT32_MAX || number < value.size() - 1 - sizeof(std::uint32_t))
                return append_wrong(to, format, "a width or a precision is negative or over 4096", arguments);
        }
        stored.append("{:").append(found.flags);
        if (found.width.value != not_given && found.width.value != 0)
            stored += std::to_string(found.width.value);
        if (found.precision.value != not_given)
            stored += '.' + std::to_string(found.precision.value);
        stored.append(found.letter ? 1 : 0, found.letter) += '}';
        values += value;
        growth += found.growth(kinds[found.argument]);
    }
    if (walk.error)
        return append_wrong(to, format, walk.error, arguments);
    (stored += '\0') += values;
    return append_piece(to, stored.data(), stored.size(), growth);
}

template <class... Args>
[[gnu::noinline, gnu::cold]] int append_unusual(envelope to, std::string_view format, const Args &...arguments)
{
    return append_rewritten(to, format, kinds_of<Args...>, {stored_argument(within_limit(to, plain_value(arguments)))...});
}

} // namespace shmqpp::detail

#endif
