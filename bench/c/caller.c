/* Makes one kind of call in timed bursts. A -DCALL_* option chooses the call.
 *
 * usage: caller MESSAGE [awake]
 * Each line of input is "COUNT START": at START, make COUNT calls. The answer is "BEGIN END".
 * Times are nanoseconds of CLOCK_MONOTONIC. With "awake" it polls for its input, and never sleeps. */
#define _GNU_SOURCE
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MESSAGE_BYTES 64

static void check(int status, const char *what)
{
    if (status < 0) {
        fprintf(stderr, "caller: %s: %s\n", what, strerror(-status));
        exit(1);
    }
}

#if defined CALL_APPEND
#include <shmq.h>
static shmq_t *queue;
#define SET_UP() check(shmq_open(NULL, NULL, &queue), "cannot open the queue")
#define CALL(message) check(shmq_append(queue, message, MESSAGE_BYTES), "cannot append")

#elif defined CALL_MACRO || defined CALL_LOGF
#include <shmq.h>
#ifdef CALL_MACRO
#define LOG SHMQ_LOG
#else
#define LOG shmq_logf
#endif
static shmq_t *queue;
static const char *volatile who = "alice";
#define SET_UP() check(shmq_open(NULL, NULL, &queue), "cannot open the queue")
#define CALL(message) \
    check(LOG(queue, SHMQ_INFO, "request %d took %.3f ms for %s", (int)call, call * 0.001, who), "cannot log")

#elif defined CALL_CLOCK
static struct timespec reading;
#define SET_UP()
#define CALL(message) check(clock_gettime(CLOCK_BOOTTIME, &reading), "cannot read the clock")

#elif defined CALL_SYSLOG
#include <syslog.h>
#define SET_UP() openlog("caller", LOG_PID | LOG_NDELAY, LOG_USER)
#define CALL(message) syslog(LOG_INFO, "%s", message)

#elif defined CALL_TRACEPOINT
#define _LGPL_SOURCE /* LTTng's inlined fast path */
#define LTTNG_UST_TRACEPOINT_CREATE_PROBES
#define LTTNG_UST_TRACEPOINT_DEFINE
#include "provider.h"
#define SET_UP()
#define CALL(message) lttng_ust_tracepoint(shmq_bench, record, message)
#endif

static int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

int main(int argc, char **argv)
{
    int64_t count, start;

    check(argc >= 2 && strlen(argv[1]) == MESSAGE_BYTES ? 0 : -EINVAL, "give a message of 64 bytes");
    SET_UP();
    while (scanf("%" SCNd64 " %" SCNd64, &count, &start) == 2) {
        int64_t begin;
        while ((begin = now()) < start)
            continue;
        for (int64_t call = 0; call < count; call++)
            CALL(argv[1]);
        printf("%" PRId64 " %" PRId64 "\n", begin, now());
        fflush(stdout);
        while (argc > 2 && poll(&(struct pollfd){.fd = 0, .events = POLLIN}, 1, 0) == 0)
            continue;
    }
    return 0;
}
