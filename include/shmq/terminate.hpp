// SPDX-License-Identifier: MIT OR Apache-2.0
//
// A part of shmq.hpp: saying why std::terminate was called.
#ifndef SHMQ_TERMINATE_HPP
#define SHMQ_TERMINATE_HPP

#include <cstdio>
#include <cstdlib>
#include <exception>
#include <typeinfo>

#if defined __cpp_exceptions && __has_include(<cxxabi.h>)
#include <cxxabi.h>
#define SHMQPP_SEES_EXCEPTIONS
#endif

#include "../shmq.h"

namespace shmqpp::detail {

// Appends the record of a termination, with the exception that is in flight.
inline void log_termination() noexcept
{
    // On the stack, since the exception may be std::bad_alloc.
    char cause[4096] = "std::terminate was called";
#ifdef SHMQPP_SEES_EXCEPTIONS
    if (const std::type_info *const type = abi::__cxa_current_exception_type()) {
        int status;
        char *const demangled = abi::__cxa_demangle(type->name(), nullptr, nullptr, &status);
        const char *const name = demangled ? demangled : type->name();
        try {
            throw;
        } catch (const std::exception &error) {
            std::snprintf(cause, sizeof cause, "uncaught %s: %s", name, error.what());
        } catch (...) {
            std::snprintf(cause, sizeof cause, "uncaught %s", name);
        }
        std::free(demangled);
    }
#undef SHMQPP_SEES_EXCEPTIONS
#endif
    shmq_log_termination(cause);
}

// Puts that ahead of the terminate handler, once.
inline void catch_terminations() noexcept
{
    static const std::terminate_handler previous = std::get_terminate();
    const std::terminate_handler own = [] {
        log_termination();
        if (previous)
            previous();
        std::abort();
    };
    // A later handler may call this one, so it can never be taken back.
    shmq_keep_loaded(reinterpret_cast<const void *>(own));
    [[maybe_unused]] static const std::terminate_handler replaced = std::set_terminate(own);
}

} // namespace shmqpp::detail

#endif
