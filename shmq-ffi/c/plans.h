/*
 * Keeping the plans of formats that come with no call site, so that each is parsed once.
 *
 * A plan is written once and never replaced. Nobody waits for whoever is writing it, since that may be
 * the thread which this signal handler interrupted, or one that a fork left behind.
 */
#ifndef SHMQ_PLANS_H
#define SHMQ_PLANS_H

#include <stdatomic.h>

#include "capture.h"

enum { KEPT_BITS = 10, KEPT_PROBES = 4, KEPT_FORMAT_SIZE = 172 };

/* The plan of the first format that was seen at an address. */
struct kept_plan {
    _Atomic(const char *) address; /* Whoever sets it writes the rest. */
    atomic_uint is_written;
    struct plan plan;
    char format[KEPT_FORMAT_SIZE];
};

static struct kept_plan kept_plans[(1 << KEPT_BITS) + KEPT_PROBES];

/* Parses `format` into `own`, and keeps the plan in `vacant` if that is not NULL and still vacant. */
__attribute__((noinline)) static const struct plan *parse_and_keep(const char *format, struct plan *own,
                                                                   struct kept_plan *vacant)
{
    if (!shmq_parse_format(format, own))
        return NULL;
    const char *nobody = NULL;
    if (vacant && own->format_len <= KEPT_FORMAT_SIZE &&
        atomic_compare_exchange_strong(&vacant->address, &nobody, format)) {
        vacant->plan = *own;
        memcpy(vacant->format, format, own->format_len);
        atomic_store_explicit(&vacant->is_written, 1, memory_order_release);
    }
    return own;
}

/* The plan of a format that may differ at each call, or NULL if there can be none. It may be put in `own`. */
static inline const struct plan *plan_of(const char *format, struct plan *own)
{
    struct kept_plan *kept = &kept_plans[(uint64_t)(uintptr_t)format * 0x9e3779b97f4a7c15 >> (64 - KEPT_BITS)];
    for (const struct kept_plan *end = kept + KEPT_PROBES; kept < end; kept++) {
        const char *address = atomic_load_explicit(&kept->address, memory_order_relaxed);
        if (!address)
            return parse_and_keep(format, own, kept);
        if (address != format)
            continue;
        /* Acquire pairs with the store above: the plan and the copy are whole. The text may have changed since. */
        if (atomic_load_explicit(&kept->is_written, memory_order_acquire) && strcmp(kept->format, format) == 0)
            return &kept->plan;
        break;
    }
    return parse_and_keep(format, own, NULL);
}

#endif
