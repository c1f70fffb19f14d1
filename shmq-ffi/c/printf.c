/* The variadic functions of libshmq, which stable Rust cannot define. */
#define _GNU_SOURCE
#include <shmq.h>
#include <stdatomic.h>
#include <stdio.h>

#include "capture.h"
#include "plans.h"
#include "text.h"

/* Where src/site.rs has the entry of shmq_log_site. */
#if defined __x86_64__ && defined __LP64__
#define HAS_OWN_ENTRY
#endif

/* `Call` in shmq-core/src/deferred/printf/usual.rs, and the words that follow it. */
struct call {
    shmq_t *q;
    int level;
    const struct plan *plan;
    const char *format;
    captured words[MAX_ARGUMENTS];
};

/* From src/deferred.rs and src/site.rs. */
#pragma GCC visibility push(hidden)
/* 0 if it has appended the call. */
int shmq_append_usual(const struct call *call);
/* 0, -errno or FORMAT_AT_ONCE. */
int shmq_append_captured(shmq_t *q, int level, const struct plan *plan, const char *format, captured *words);
void shmq_place_arguments(struct plan *plan);
#pragma GCC visibility pop

/* What a shmq_site_t holds. */
struct site {
    struct plan plan;
    atomic_uint state;
};
_Static_assert(sizeof(struct site) <= sizeof(shmq_site_t), "programs have set this much aside");
_Static_assert(offsetof(struct site, state) == sizeof(struct plan), "src/site.rs finds it there");

/* A site is PLACED if it is planned, and its plan expects the arguments where src/site.rs has them. */
enum { UNPARSED, BEING_WRITTEN, NEVER_DEFERRED, PLANNED, PLACED };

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

/* `may_be_usual` says that the level is enabled, and that the plan expects the arguments as they are captured. */
__attribute__((always_inline)) static inline int log_planned(shmq_t *q, int level, const struct plan *plan,
                                                             int may_be_usual, const char *format, va_list *arguments)
{
    struct call call;
    call.q = q;
    call.level = level;
    call.plan = plan;
    call.format = format;
    capture(plan, arguments, call.words);
    if (may_be_usual && plan->fixed_len != UNUSUAL && shmq_append_usual(&call) == 0)
        return 0;
    return shmq_append_captured(q, level, plan, format, call.words);
}

/* For a format that may differ at each call. */
__attribute__((always_inline)) static inline int plan_and_log(shmq_t *q, int level, const char *format,
                                                              va_list *arguments)
{
    const int is_enabled = format ? shmq_enabled_quickly(q, level) : -EINVAL;
    if (is_enabled <= 0)
        return is_enabled;
    struct plan own;
    const struct plan *plan = plan_of(format, &own);
    return plan ? log_planned(q, level, plan, 1, format, arguments) : FORMAT_AT_ONCE;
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
        state = PLANNED;
#ifdef HAS_OWN_ENTRY
        shmq_place_arguments(&site->plan);
        state = site->plan.fixed_len == UNUSUAL ? PLANNED : PLACED;
#endif
        atomic_store_explicit(&site->state, state, memory_order_release);
    }
    return own;
}

#ifdef HAS_OWN_ENTRY
#define shmq_log_site __attribute__((visibility("hidden"))) shmq_log_any_site
#endif

int shmq_log_site(shmq_t *q, int level, shmq_site_t *storage, const char *format, ...)
{
    struct site *site = (struct site *)storage;
    struct plan own;
    const unsigned state = atomic_load_explicit(&site->state, memory_order_acquire);
    const struct plan *plan = state >= PLANNED ? &site->plan : parse_site(site, format, &own);
    int result = FORMAT_AT_ONCE;
    va_list arguments;
    if (plan) {
        va_start(arguments, format);
        result = log_planned(q, level, plan, state != PLACED, format, &arguments);
        va_end(arguments);
    }
    if (result == FORMAT_AT_ONCE) {
        va_start(arguments, format);
        result = log_at_once(q, level, format, arguments);
        va_end(arguments);
    }
    return result;
}
