/* The variadic functions of libshmq, which stable Rust cannot define. */
#define _GNU_SOURCE
#include <shmq.h>
#include <stdatomic.h>
#include <stdio.h>

#include "capture.h"
#include "plans.h"
#include "text.h"

/* From src/deferred.rs. 0, -errno or FORMAT_AT_ONCE. */
__attribute__((visibility("hidden"))) int shmq_append_captured(shmq_t *q, int level, const struct plan *plan,
                                                               const char *format, captured *words);

/* What a shmq_site_t holds. */
struct site {
    atomic_uint state;
    struct plan plan;
};
_Static_assert(sizeof(struct site) <= sizeof(shmq_site_t), "programs have set this much aside");

enum { UNPARSED, BEING_WRITTEN, PLANNED, NEVER_DEFERRED };

SHMQ_PRINTF(4, 0) static int print(char *to, size_t size, int flag, const char *format, va_list arguments)
{
    (void)flag;
    return vsnprintf(to, size, format, arguments);
}

/* Not inlined, so that a deferred call needs little stack. */
__attribute__((noinline)) SHMQ_PRINTF(3, 0) static int log_at_once(shmq_t *q, int level, const char *format,
                                                                   va_list arguments)
{
    const int callers_errno = errno;
    struct text text;
    int result = text_format(&text, (size_t)shmq_max_record(q), print, 0, format, arguments);
    if (result == 0)
        result = shmq_log(q, level, text.bytes, text.len);
    text_free(&text);
    errno = callers_errno;
    return result;
}

__attribute__((always_inline)) static inline int log_planned(shmq_t *q, int level, const struct plan *plan,
                                                             const char *format, va_list *arguments)
{
    captured words[MAX_ARGUMENTS];
    capture(plan, arguments, words);
    return shmq_append_captured(q, level, plan, format, words);
}

/* For a format that may differ at each call. */
__attribute__((always_inline)) static inline int plan_and_log(shmq_t *q, int level, const char *format,
                                                              va_list *arguments)
{
    const int is_enabled = format ? shmq_enabled(q, level) : -EINVAL;
    if (is_enabled <= 0)
        return is_enabled;
    struct plan own;
    const struct plan *plan = plan_of(format, &own);
    return plan ? log_planned(q, level, plan, format, arguments) : FORMAT_AT_ONCE;
}

int shmq_vlogf(shmq_t *q, int level, const char *format, va_list arguments)
{
    va_list copy;
    va_copy(copy, arguments);
    const int result = plan_and_log(q, level, format, &copy);
    va_end(copy);
    return result == FORMAT_AT_ONCE ? log_at_once(q, level, format, arguments) : result;
}

int shmq_logf(shmq_t *q, int level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int result = plan_and_log(q, level, format, &arguments);
    va_end(arguments);
    if (result == FORMAT_AT_ONCE) {
        va_start(arguments, format);
        result = log_at_once(q, level, format, arguments);
        va_end(arguments);
    }
    return result;
}

/*
 * Returns the plan, or NULL if there can be none. Nobody waits for whoever is writing the site, since
 * that may be the thread which this signal handler interrupted, or one that a fork left behind.
 */
__attribute__((cold, noinline)) static const struct plan *parse_site(struct site *site, const char *format,
                                                                     struct plan *own)
{
    unsigned state = atomic_load_explicit(&site->state, memory_order_relaxed);
    if (state == NEVER_DEFERRED)
        return NULL;
    if (!shmq_parse_format(format, own)) {
        atomic_store_explicit(&site->state, NEVER_DEFERRED, memory_order_relaxed);
        return NULL;
    }
    if (state == UNPARSED && atomic_compare_exchange_strong(&site->state, &state, BEING_WRITTEN)) {
        site->plan = *own;
        atomic_store_explicit(&site->state, PLANNED, memory_order_release);
    }
    return own;
}

int shmq_log_site(shmq_t *q, int level, shmq_site_t *storage, const char *format, ...)
{
    struct site *site = (struct site *)storage;
    if (!site || !format)
        return -EINVAL;
    struct plan own;
    const int is_planned = atomic_load_explicit(&site->state, memory_order_acquire) == PLANNED;
    const struct plan *plan = is_planned ? &site->plan : parse_site(site, format, &own);
    int result = FORMAT_AT_ONCE;
    va_list arguments;
    if (plan) {
        va_start(arguments, format);
        result = log_planned(q, level, plan, format, &arguments);
        va_end(arguments);
    }
    if (result == FORMAT_AT_ONCE) {
        va_start(arguments, format);
        result = q ? log_at_once(q, level, format, arguments) : -EINVAL;
        va_end(arguments);
    }
    return result;
}
