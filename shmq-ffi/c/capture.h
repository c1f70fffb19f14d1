/* Turning a format and a va_list into a deferred message, which docs/format.md describes. */
#ifndef SHMQ_CAPTURE_H
#define SHMQ_CAPTURE_H

#include <shmq.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/uio.h>

enum { MAX_ARGUMENTS = 32 };

/* `Argument` in shmq-core/src/deferred/printf/plan.rs. A string has its precision in the bits above the kind. */
enum { INT, LONG_LONG, DOUBLE, POINTER, AMOUNT, STRING, KIND_BITS = 3 };
enum { NO_LIMIT = 0x1fff, LIMIT_IS_ARGUMENT = 0x1ffe };

/* `Plan` in the same file. */
struct plan {
    uint16_t format_len, growth, count, has_floats;
    uint16_t arguments[MAX_ARGUMENTS];
};

/* `Message` in src/printf/mod.rs. */
struct message {
    shmq_pieces_t stored;
    int has_floats;
};

/* The result of an append that leaves the formatting to its caller. */
enum { FORMAT_AT_ONCE = 1 };

/* From there too. The plan of `format`, or NULL if it must be formatted at once. It may be put in `own`. */
__attribute__((visibility("hidden"))) const struct plan *shmq_plan_of(const char *format, struct plan *own);

struct call {
    struct message message;
    /* The format with its zero byte. Then runs of words, each but the last followed by a string. One is spare. */
    struct iovec pieces[2 + 2 * MAX_ARGUMENTS];
    /* For each argument its value, or a string's length. */
    uint64_t words[MAX_ARGUMENTS];
};

/* The part of a string argument that is printed. `limit` is negative if there is none. */
static inline struct iovec printed_part(const char *string, int limit)
{
    if (__builtin_expect(!string, 0))
        string = limit < 0 || limit >= (int)strlen("(null)") ? "(null)" : "";
    return (struct iovec){(char *)string, limit < 0 ? strlen(string) : strnlen(string, (size_t)limit)};
}

/* Fills `call`, which refers to the format and the strings, and copies neither. */
__attribute__((always_inline)) static inline void capture(const struct plan *plan, const char *format,
                                                          va_list *arguments, struct call *call)
{
    size_t len = plan->format_len + 1 + 8 * (size_t)plan->count;
    size_t growth = plan->growth;
    struct iovec *piece = call->pieces;
    *piece++ = (struct iovec){(char *)format, plan->format_len + 1};
    uint64_t *run = call->words, *word = call->words;
    for (const uint16_t *argument = plan->arguments, *end = argument + plan->count; argument < end; argument++) {
        if (*argument == INT) {
            *word++ = (uint64_t)va_arg(*arguments, int);
        } else if (*argument >= STRING) {
            const int precision = *argument >> KIND_BITS;
            const int limit = precision == NO_LIMIT ? -1 : precision == LIMIT_IS_ARGUMENT ? (int)word[-1] : precision;
            const struct iovec string = printed_part(va_arg(*arguments, const char *), limit);
            *word++ = string.iov_len;
            *piece++ = (struct iovec){run, 8 * (size_t)(word - run)};
            *piece++ = string;
            run = word;
            len += string.iov_len;
        } else if (*argument == DOUBLE) {
            const double number = va_arg(*arguments, double);
            memcpy(word++, &number, sizeof number);
        } else if (*argument == LONG_LONG) {
            *word++ = va_arg(*arguments, unsigned long long);
        } else if (*argument == POINTER) {
            *word++ = (uintptr_t)va_arg(*arguments, const void *);
        } else {
            const int amount = va_arg(*arguments, int);
            const unsigned size = amount < 0 ? -(unsigned)amount : (unsigned)amount;
            *word++ = (uint64_t)amount;
            growth += size < UINT16_MAX ? size : UINT16_MAX;
        }
    }
    if (word != run)
        *piece++ = (struct iovec){run, 8 * (size_t)(word - run)};
    call->message = (struct message){{call->pieces, (size_t)(piece - call->pieces), len, growth}, plan->has_floats};
}

#endif
