/* An LTTng-UST tracepoint whose only field is the message. LTTng includes this file many times. */
#undef LTTNG_UST_TRACEPOINT_PROVIDER
#define LTTNG_UST_TRACEPOINT_PROVIDER shmq_bench

#undef LTTNG_UST_TRACEPOINT_INCLUDE
#define LTTNG_UST_TRACEPOINT_INCLUDE "provider.h"

#if !defined SHMQ_BENCH_PROVIDER_H || defined LTTNG_UST_TRACEPOINT_HEADER_MULTI_READ
#define SHMQ_BENCH_PROVIDER_H

#include <lttng/tracepoint.h>

LTTNG_UST_TRACEPOINT_EVENT(shmq_bench, record,
    LTTNG_UST_TP_ARGS(const char *, message),
    LTTNG_UST_TP_FIELDS(lttng_ust_field_array(char, message, message, MESSAGE_BYTES)))

#endif

#include <lttng/tracepoint-event.h>
