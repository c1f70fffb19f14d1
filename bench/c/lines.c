/* Logs formatted lines as fast as they reach the file, and prints the nanoseconds that this took.
 * As C it logs to $SHMQ_QUEUE, and as C++ through spdlog.
 *
 * usage: lines COUNT [FILE QUEUE_LENGTH CORE]    the last three for spdlog and its thread */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

#ifdef __cplusplus
#include <spdlog/async.h>
#include <spdlog/sinks/basic_file_sink.h>

static int64_t log_lines(int count, char **options)
{
    auto pool = std::make_shared<spdlog::details::thread_pool>(atoi(options[1]), 1, [core = atoi(options[2])] {
        cpu_set_t cores;
        CPU_ZERO(&cores);
        CPU_SET(core, &cores);
        if (sched_setaffinity(0, sizeof cores, &cores) != 0)
            abort();
    });
    auto file = std::make_shared<spdlog::sinks::basic_file_sink_st>(options[0]);
    auto logger = std::make_shared<spdlog::async_logger>("lines", file, pool, spdlog::async_overflow_policy::block);
    const int64_t begin = now();
    for (int number = 0; number < count; number++)
        logger->info("request {} took {:.3f} ms for {}", number, number * 0.001, "alice");
    logger->flush();
    pool.reset(); /* It waits for its thread. */
    return now() - begin;
}

#else
#include <shmq.h>

/* So many lines fit in a default queue. */
enum { BETWEEN_FLUSHES = 200000 };

static int64_t log_lines(int count, char **options)
{
    (void)options;
    shmq_t *q;
    int result = shmq_open(NULL, NULL, &q);
    const int64_t begin = now();
    for (int number = 0; number < count && result == 0; number++) {
        result = SHMQ_LOG(q, SHMQ_INFO, "request %d took %.3f ms for %s", number, number * 0.001, "alice");
        if (result == 0 && ((number + 1) % BETWEEN_FLUSHES == 0 || number + 1 == count))
            result = shmq_flush(q, 20000);
    }
    if (result != 0) {
        fprintf(stderr, "lines: %s\n", shmq_strerror(result));
        exit(1);
    }
    return now() - begin;
}
#endif

int main(int argc, char **argv)
{
    return argc < 2 || printf("%" PRId64 "\n", log_lines(atoi(argv[1]), argv + 2)) < 0;
}
