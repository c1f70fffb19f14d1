/* Taking a format's arguments from a va_list, for a reader to render later. */
#ifndef SHMQ_CAPTURE_H
#define SHMQ_CAPTURE_H

#include <stdarg.h>
#include <stdint.h>
#include <string.h>

enum { MAX_ARGUMENTS = 32, UNUSUAL = UINT16_MAX };

/* `Argument` in shmq-core/src/deferred/printf/argument.rs, as far as its two low bits. */
enum { ARGUMENT_INT, ARGUMENT_LONG_LONG, ARGUMENT_DOUBLE, ARGUMENT_POINTER };

/* `Plan` in plan.rs beside it. */
struct plan {
    uint16_t format_len, growth, count, has_floats;
    uint16_t fixed_len; /* UNUSUAL if shmq_append_usual can never succeed. */
    uint8_t steps[18];
    uint16_t arguments[MAX_ARGUMENTS]; /* The two low bits give the type. */
};

/* An argument's value, and room for the length of a string. */
typedef uint64_t captured[2];

/* The result of an append that leaves the formatting to its caller. */
enum { FORMAT_AT_ONCE = 1 };

/* From src/deferred.rs. Whether `format` can be deferred; if so, `plan` has been filled in. */
__attribute__((visibility("hidden"))) int shmq_parse_format(const char *format, struct plan *plan);

__attribute__((always_inline)) static inline void capture(const struct plan *plan, va_list *arguments, captured *words)
{
    for (unsigned at = 0; at < plan->count; at++) {
        uint64_t value;
        const unsigned type = plan->arguments[at] & 3;
        if (type == ARGUMENT_INT) {
            value = (uint64_t)va_arg(*arguments, int);
        } else if (type == ARGUMENT_POINTER) {
            value = (uintptr_t)va_arg(*arguments, const void *);
        } else if (type == ARGUMENT_LONG_LONG) {
            value = va_arg(*arguments, unsigned long long);
        } else {
            const double number = va_arg(*arguments, double);
            memcpy(&value, &number, sizeof value);
        }
        words[at][0] = value;
        words[at][1] = 0;
    }
}

#endif
