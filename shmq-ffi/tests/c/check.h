/* Runs each test in a process and a folder of its own, with the queue "q" as $SHMQ_QUEUE. */
#ifndef CHECK_H
#define CHECK_H

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <ftw.h>
#include <pthread.h>
#include <shmq.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define SAME(found, wanted) same((long long)(found), (long long)(wanted), #found, __FILE__, __LINE__)
#define CHECK(condition) SAME(!!(condition), 1)
#define OK(result) SAME(result, 0)
#define SAME_TEXT(found, len, wanted) same_text(found, len, wanted, __FILE__, __LINE__)
#define TEST(function) {#function, function}

enum { PATIENCE_MS = 120 * 1000 };

static inline void same(long long found, long long wanted, const char *what, const char *file, int line)
{
    if (found != wanted) {
        printf("%s:%d: %s is %lld, not %lld\n", file, line, what, found, wanted);
        _exit(1);
    }
}

static inline void same_text(const char *found, size_t len, const char *wanted, const char *file, int line)
{
    if (len != strlen(wanted) || memcmp(found, wanted, len) != 0) {
        printf("%s:%d: found \"%.*s\", not \"%s\"\n", file, line, (int)len, found, wanted);
        _exit(1);
    }
}

/* Like fork. The child ends with its parent, so a failure leaves no process behind. */
static inline pid_t spawn(void)
{
    const pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0)
        prctl(PR_SET_PDEATHSIG, SIGKILL);
    return child;
}

/* The child's wait status. */
static inline int await(pid_t child)
{
    int status;
    SAME(waitpid(child, &status, 0), child);
    return status;
}

/* Valgrind is slow, so it gets fewer rounds. */
static inline int rounds(int usual)
{
    return getenv("UNDER_VALGRIND") ? usual / 50 : usual;
}

struct test {
    const char *name;
    void (*run)(void);
};

static inline int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    return remove(path);
}

static inline int run_tests(const struct test *tests, size_t count)
{
    int failures = 0;
    setvbuf(stdout, NULL, _IONBF, 0);
    for (size_t at = 0; at < count; at++) {
        char folder[4096];
        snprintf(folder, sizeof folder, "%s/shmq-test-XXXXXX", getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
        CHECK(mkdtemp(folder));
        const pid_t child = spawn();
        if (child == 0) {
            alarm(PATIENCE_MS / 1000 + 30);
            OK(chdir(folder));
            OK(setenv("SHMQ_DIR", folder, 1));
            OK(setenv("SHMQ_QUEUE", "q", 1));
            tests[at].run();
            exit(0);
        }
        const int status = await(child);
        OK(nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS));
        if (status != 0)
            printf("FAILED: %s (wait status %#x)\n", tests[at].name, (unsigned)status);
        failures += status != 0;
    }
    printf("%s: %zu tests, %d failed\n", program_invocation_short_name, count, failures);
    return failures != 0;
}

#endif
