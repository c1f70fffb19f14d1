/* Logs each type whose size depends on the target, and prints what its own libc makes of the same. */
#include <inttypes.h>
#include <limits.h>
#include <shmq.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/types.h>

static shmq_t *q;

static void succeed(int result)
{
    if (result < 0) {
        fprintf(stderr, "%s\n", shmq_strerror(result));
        exit(1);
    }
}

#define BOTH(format, ...) (succeed(SHMQ_LOG(q, SHMQ_INFO, format, __VA_ARGS__)), printf(format "\n", __VA_ARGS__))

static void log_word(unsigned long word)
{
    BOTH("%lu %ld, bare", word, (long)word);
    BOTH("%zu %zd, bare", (size_t)word, (ssize_t)word);
    BOTH("%lx %#lX %lo %22lu|%-22li|", word, word, word, word, (long)word);
    BOTH("%zx %td %tu %tx", (size_t)word, (ptrdiff_t)word, (size_t)word, (size_t)word);
    BOTH("%u %d %x %hu %hhd", (unsigned)word, (int)word, (unsigned)word, (unsigned short)word, (signed char)word);
    BOTH("%p %" PRIuPTR " %" PRIdPTR, (void *)word, (uintptr_t)word, (intptr_t)word);
    BOTH("%d %llu %lu %lld %s %ju %jd", 1, ULLONG_MAX, word, LLONG_MIN, "text", UINTMAX_MAX - word, INTMAX_MIN);
    BOTH("%lu %f %lu %.3e %*lu %.*s", word, 0.1, word, -1e300, -12, word, 2, "text");
}

int main(void)
{
    succeed(shmq_open(NULL, "c", &q));
    const unsigned long words[] = {1, INT_MAX, 3000000000u, UINT_MAX, LONG_MAX, (unsigned long)LONG_MIN, ULONG_MAX};
    for (size_t at = 0; at < sizeof words / sizeof *words; at++)
        log_word(words[at]);
    /* Several times the queue's size, so that each side waits for the other's futex. */
    for (int number = 0; number < 20000; number++) {
        char line[200];
        const int len = snprintf(line, sizeof line, "%0*d", 1 + number % 190, number);
        succeed(shmq_append_wait(q, line, (size_t)len, number % 2 ? INT_MAX : -1));
        puts(line);
    }
    succeed(shmq_flush(q, INT_MAX));
    shmq_close(q);
    return 0;
}
