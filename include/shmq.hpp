// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Logging to a shmq queue from C++17 or later, with fmt's syntax. It needs only libshmq. See shmq.hpp(3).
//
//     shmqpp::logger logger("app", "web");
//     logger.info("request {} took {:.3f} ms for {}", n, ms, who);
//     logger.warning({{"status", 503}, {"path", path}}, "gave up after {} tries", tries);
//
// Numbers, characters, strings and void pointers are copied into the queue, and the reader formats them. A message
// with any other type is formatted at once, by std::format or by fmt.
#ifndef SHMQ_HPP
#define SHMQ_HPP

#include <chrono>
#include <climits>
#include <exception>
#include <new>
#include <system_error>
#include <utility>

#include "shmq.h"
#include "shmq/message.hpp"
#include "shmq/terminate.hpp"

// A copy of fmt that the program has included goes first. spdlog may bring one, which does not mix with the system's.
#if !defined FMT_VERSION && !defined SHMQ_NO_FMT && __has_include(<fmt/core.h>) && !__has_include(<spdlog/fmt/bundled/core.h>)
#include <fmt/core.h>
#endif
// From release 11 on, fmt has moved what formats into a string.
#if defined FMT_VERSION && FMT_VERSION >= 110000 && !defined FMT_FORMAT_H_ && __has_include(<fmt/format.h>)
#include <fmt/format.h>
#endif
#if __cplusplus >= 202002L && __has_include(<format>)
#include <format>
#endif

#ifdef __cpp_consteval
#define SHMQPP_CHECKED consteval
#else
#define SHMQPP_CHECKED constexpr
#endif

namespace shmqpp {

// A format that is not known at compile time: logger.info(shmqpp::runtime(text), ...).
struct runtime {
    std::string_view text;
    explicit constexpr runtime(std::string_view format) : text(format) {}
};

namespace detail {

// The libraries that format at once. Each tells whether it takes some types, and checks a format for them.
struct no_library {
    template <class... Args> static constexpr bool takes = false;
};

#if defined FMT_VERSION && FMT_VERSION >= 80000
struct fmt_library {
    template <class... Args> static constexpr bool takes = (fmt::is_formattable<Args>::value && ...);
    template <class... Args> using checker = fmt::format_string<Args...>;
    template <class... Args> static std::string format(std::string_view text, const Args &...arguments)
    {
        return fmt::vformat(fmt::string_view(text.data(), text.size()), fmt::make_format_args(arguments...));
    }
};
#else
using fmt_library = no_library;
#endif

#ifdef __cpp_lib_format
struct std_library {
    template <class... Args>
    static constexpr bool takes = (std::is_default_constructible_v<std::formatter<std::decay_t<const Args>, char>> && ...);
    template <class... Args> using checker = std::format_string<const Args &...>;
    template <class... Args> static std::string format(std::string_view text, const Args &...arguments)
    {
        return std::vformat(text, std::make_format_args(arguments...));
    }
};
#else
using std_library = no_library;
#endif

// The standard's goes first, since it needs no linking.
template <class... Args> using library_for = std::conditional_t<std_library::takes<Args...>, std_library, fmt_library>;

template <bool is_deferred, class... Args> struct format_for;

template <class... Args> struct format_for<true, Args...> : checked_format {
    template <class S, class = std::enable_if_t<std::is_convertible_v<const S &, std::string_view>>>
    SHMQPP_CHECKED format_for(const S &format) : checked_format(format, kinds_of<Args...>, sizeof...(Args))
    {
    }
    constexpr format_for(runtime format) : checked_format(format.text, kinds_of<Args...>, sizeof...(Args)) {}

    [[gnu::always_inline]] int append(const envelope &to, const Args &...arguments) const
    {
        return is_plain ? append_plain(to, *this, plain_value(arguments)...)
                        : append_unusual(to, text, arguments...);
    }
};

template <class... Args> struct format_for<false, Args...> {
    using library = library_for<Args...>;
    std::string_view text;

    template <class S, class = std::enable_if_t<std::is_convertible_v<const S &, std::string_view>>>
    SHMQPP_CHECKED format_for(const S &format) : text(format)
    {
#ifdef __cpp_consteval
        if constexpr (library::template takes<Args...>)
            [[maybe_unused]] const typename library::template checker<Args...> check(format);
#endif
    }
    constexpr format_for(runtime format) : text(format.text) {}

    int append(const envelope &to, const Args &...arguments) const
    {
        static_assert(library::template takes<Args...>,
                      "shmq.hpp: these arguments do not all have a std::formatter, or all a fmt::formatter. "
                      "If fmt comes with spdlog, include that first.");
        std::string message;
#ifdef __cpp_exceptions
        try {
            message = library::format(text, never_null(arguments)...);
        } catch (const std::exception &error) {
            return append_wrong(to, text, error.what(), {stored_if_deferred(arguments)...});
        }
#else
        message = library::format(text, never_null(arguments)...);
#endif
        return shmq_log_values(to.q, to.level, message.data(), message.size(), to.values, to.count);
    }

private:
    template <class T> static decltype(auto) never_null(const T &argument)
    {
        if constexpr (is_one_of<T, char *, const char *>)
            return static_cast<const char *>(argument ? argument : "(null)");
        else
            return argument;
    }

    template <class T> static stored_argument stored_if_deferred([[maybe_unused]] const T &argument)
    {
        if constexpr (are_deferred<T>)
            return stored_argument(argument);
        else
            return stored_argument('?');
    }
};

template <class... Args> struct choose_format {
    using type = format_for<are_deferred<Args...>, Args...>;
};

} // namespace detail

// A format for arguments of these types. From C++20 on a wrong one does not compile.
template <class... Args>
using format_string = typename detail::choose_format<std::remove_cv_t<std::remove_reference_t<Args>>...>::type;

// A key, and a string, a number or a bool that keeps its type. It refers to both, and copies neither.
struct field : shmq_value_t {
    template <class T> field(std::string_view name, const T &value) : shmq_value_t{}
    {
        using detail::kind;
        constexpr auto type = detail::kind_of<T>();
        key = name.data();
        key_len = name.size();
        if constexpr (type == kind::signed64) {
            this->kind = SHMQ_INT, as_int = value;
        } else if constexpr (type == kind::unsigned64) {
            this->kind = SHMQ_UINT, as_uint = value;
        } else if constexpr (type == kind::float32 || type == kind::float64) {
            this->kind = SHMQ_DOUBLE, as_double = static_cast<double>(value);
        } else if constexpr (type == kind::boolean) {
            this->kind = SHMQ_BOOL, as_int = value;
        } else if constexpr (type == kind::character) {
            text = &value, text_len = 1;
        } else {
            static_assert(type == kind::string, "shmq.hpp: a field's value must be a string, a number or a bool");
            const std::string_view string = detail::plain_value(value);
            text = string.data(), text_len = string.size();
        }
    }

    // Any of shmq.h's values, such as shmq_json_value("ids", "[1,2]").
    field(const shmq_value_t &value) : shmq_value_t(value) {}
};

using fields = std::initializer_list<field>;

namespace detail {

// A call whose level is enabled.
struct enabled_call {
    shmq_call call;

    template <class... Args>
    [[gnu::always_inline]] int log(fields values, format_string<Args...> format, const Args &...arguments) const
    {
        static_assert(sizeof(field) == sizeof(shmq_value_t));
        return format.append({call.q, call.level, values.begin(), values.size()}, arguments...);
    }

    template <class... Args> [[gnu::always_inline]] int log(format_string<Args...> format, const Args &...arguments) const
    {
        return log(fields{}, format, arguments...);
    }
};

// The same for a call that says where it is.
struct located_call {
    shmq_call call;
    const char *file;
    int line;
    const char *function;

    // Not inlined, or a loop in the caller would pile up the copies of the fields.
    template <class... Args>
    [[gnu::noinline]] int log(fields values, format_string<Args...> format, const Args &...arguments) const
    {
        const std::size_t count = values.size() + 3;
        auto *const all = static_cast<shmq_value_t *>(__builtin_alloca(count * sizeof(shmq_value_t)));
        shmq_value_t *next = all;
        for (const field &own : values)
            *next++ = own;
        for (const field &place : {field("file", file), field("line", line), field("function", function)})
            *next++ = place;
        return format.append({call.q, call.level, all, count}, arguments...);
    }

    template <class... Args> int log(format_string<Args...> format, const Args &...arguments) const
    {
        return log(fields{}, format, arguments...);
    }
};

} // namespace detail

// Owns a shmq_t. Like that, it serves every thread, and the child after fork.
//
// A call gives 0 or -errno, as shmq_append does. After a wrong format it gives -EINVAL, and has appended a record
// with the format, the cause and the arguments.
class logger {
public:
    // One that is not open. Its calls give -EINVAL.
    logger() = default;

    // Opens a queue as shmq_open does. If that fails the logger is not open, and shmq_last_error() says why.
    logger(std::nothrow_t, const char *queue, const char *tag = nullptr) noexcept { shmq_open(queue, tag, &q_); }

    // The same, but a failure throws std::system_error, unless the program is built without exceptions.
    explicit logger(const char *queue, const char *tag = nullptr) { throw_if_failed(shmq_open(queue, tag, &q_)); }

    // These two open a queue as shmq_open_or_create does. Empty braces give the default options.
    logger(std::nothrow_t, const char *queue, const char *tag, const shmq_options_t &options) noexcept
    {
        shmq_open_or_create(queue, tag, &options, &q_);
    }
    logger(const char *queue, const char *tag, const shmq_options_t &options)
    {
        throw_if_failed(shmq_open_or_create(queue, tag, &options, &q_));
    }

    logger(logger &&other) noexcept : q_(std::exchange(other.q_, nullptr)) {}
    logger &operator=(logger other) noexcept
    {
        std::swap(q_, other.q_);
        return *this;
    }
    // A static one stays open, since other destructors and running threads may log until the process has ended.
    ~logger() { shmq_close_unless_static(q_, this); }

    explicit operator bool() const noexcept { return q_ != nullptr; }
    // For the functions of shmq.h.
    shmq_t *handle() const noexcept { return q_; }

    bool enabled(int level) const noexcept { return shmq_enabled_quickly(q_, level) > 0; }

    // Waits until the consumer has acknowledged this process's records. They are safe without that.
    int flush(std::chrono::milliseconds timeout) const noexcept
    {
        return shmq_flush(q_, timeout.count() > INT_MAX ? -1 : timeout.count() < 0 ? 0 : static_cast<int>(timeout.count()));
    }

    // shmq_follow: it moves to a queue that replaces this one. Call it before other threads log.
    int follow() noexcept { return shmq_follow(q_); }

    // shmq_catch_crashes, and the record of an uncaught exception has its type and what().
    int catch_crashes() const noexcept
    {
        const int result = shmq_catch_crashes(q_);
        if (q_)
            detail::catch_terminations();
        return result;
    }

    // A level is SHMQ_EMERG to SHMQ_DEBUG.
    template <class... Args>
    [[gnu::always_inline]] int log(int level, fields values, format_string<Args...> format, const Args &...arguments) const
    {
        const int is_enabled = shmq_enabled_quickly(q_, level);
        return is_enabled > 0 ? detail::enabled_call{shmq_new_call(q_, level)}.log(values, format, arguments...) : is_enabled;
    }

    template <class... Args>
    [[gnu::always_inline]] int log(int level, format_string<Args...> format, const Args &...arguments) const
    {
        return log(level, fields{}, format, arguments...);
    }

#define SHMQPP_METHOD(name, level)                                                                              \
    template <class... Args>                                                                                    \
    [[gnu::always_inline]] int name(format_string<Args...> format, const Args &...arguments) const              \
    {                                                                                                           \
        return log(level, fields{}, format, arguments...);                                                      \
    }                                                                                                           \
    template <class... Args>                                                                                    \
    [[gnu::always_inline]] int name(fields values, format_string<Args...> format, const Args &...arguments) const \
    {                                                                                                           \
        return log(level, values, format, arguments...);                                                        \
    }
    SHMQPP_METHOD(emergency, SHMQ_EMERG)
    SHMQPP_METHOD(alert, SHMQ_ALERT)
    SHMQPP_METHOD(critical, SHMQ_CRIT)
    SHMQPP_METHOD(error, SHMQ_ERR)
    SHMQPP_METHOD(warning, SHMQ_WARNING)
    SHMQPP_METHOD(notice, SHMQ_NOTICE)
    SHMQPP_METHOD(info, SHMQ_INFO)
    SHMQPP_METHOD(debug, SHMQ_DEBUG)
#undef SHMQPP_METHOD
#undef SHMQPP_CHECKED

private:
    static void throw_if_failed([[maybe_unused]] int result)
    {
#ifdef __cpp_exceptions
        if (result < 0)
            throw std::system_error(-result, std::generic_category(), shmq_last_error());
#endif
    }

    shmq_t *q_ = nullptr;
};

} // namespace shmqpp

// SHMQPP_LOG(logger, level, ...) is logger.log(level, ...), but evaluates no field and no argument below the level.
// If SHMQ_LOCATIONS is defined before this header, it adds the fields file, line and function.
#define SHMQPP_LOG(logger, level, ...)                                                   \
    (::shmq_new_call((logger).handle(), level).shmq_begin_() ? SHMQPP_CALL_.log(__VA_ARGS__) \
                                                             : ::shmq_call::shmq_result_())
#ifdef SHMQ_LOCATIONS
#define SHMQPP_CALL_ ::shmqpp::detail::located_call{::shmq_call::shmq_take_(), SHMQ_HERE_}
#else
#define SHMQPP_CALL_ ::shmqpp::detail::enabled_call{::shmq_call::shmq_take_()}
#endif

#endif
