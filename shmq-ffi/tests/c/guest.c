/* The library as a guest: threads, signals, exit handlers, descriptors and errno. */
#include "fixture.h"
#include <dirent.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/time.h>

static shmq_t *q;

static int count_entries(const char *folder)
{
    struct dirent **names;
    const int count = scandir(folder, &names, NULL, NULL);
    CHECK(count > 0);
    for (int at = 0; at < count; at++)
        free(names[at]);
    free(names);
    return count;
}

/* Calls that succeed, and calls that fail in the kernel or time out there. */
static void use_the_library(void)
{
    static char filler[5000];
    shmq_t *absent;
    q = open_new(MiB);
    SAME(shmq_open("absent", NULL, &absent), -ENOENT);
    SAME(shmq_create(NULL, NULL), -EEXIST);
    OK(shmq_logf(q, SHMQ_INFO, "%5000d", 1));
    SAME(shmq_logf(q, SHMQ_INFO, "%ls", L"\x100"), -EINVAL);
    while (shmq_append(q, filler, sizeof filler) == 0)
        continue;
    SAME(shmq_append_wait(q, filler, sizeof filler, 2), -EAGAIN);
    SAME(shmq_flush(q, 2), -ETIMEDOUT);
    shmq_producer_close(open_producer(q));
}

static void errno_is_kept(void)
{
    errno = EDOM;
    use_the_library();
    while (next_within(2))
        continue;
    shmq_strerror(-9999);
    shmq_close(q);
    SAME(errno, EDOM);
}

static void it_starts_no_thread_keeps_no_descriptor_handles_no_signal_and_prints_nothing(void)
{
    struct sigaction before[NSIG] = {0}, after[NSIG] = {0};
    struct stat printed;
    const int report = dup(1), output = open("output", O_WRONLY | O_CREAT, 0600);
    const int descriptors = count_entries("/proc/self/fd"), threads = count_entries("/proc/self/task");
    for (int number = 1; number < NSIG; number++)
        sigaction(number, NULL, &before[number]);
    dup2(output, 1);
    dup2(output, 2);
    use_the_library();
    dup2(report, 1);
    /* On overlayfs only a descriptor keeps a lock. */
    struct statfs folder;
    OK(statfs(".", &folder));
    SAME(count_entries("/proc/self/fd"), descriptors + (folder.f_type == OVERLAYFS_SUPER_MAGIC));
    next_record();
    SAME(count_entries("/proc/self/task"), threads);
    for (int number = 1; number < NSIG; number++) {
        sigaction(number, NULL, &after[number]);
        CHECK(before[number].sa_handler == after[number].sa_handler);
    }
    OK(fstat(output, &printed));
    OK(printed.st_size);
}

static void *append_numbers(void *writer)
{
    for (struct numbered record = {(int)(intptr_t)writer, 0}; record.number < rounds(20000); record.number++)
        OK(shmq_append_wait(q, &record, sizeof record, -1));
    return NULL;
}

static void threads_share_a_handle_and_each_keeps_its_order(void)
{
    pthread_t threads[12];
    int received[COUNT(threads)] = {0};
    q = open_new(MiB);
    for (size_t at = 0; at < COUNT(threads); at++)
        OK(pthread_create(&threads[at], NULL, append_numbers, (void *)at));
    for (size_t left = COUNT(threads) * (size_t)rounds(20000); left > 0; left--) {
        const struct numbered record = numbers_of(next_record());
        SAME(record.number, received[record.writer]++);
    }
    for (size_t at = 0; at < COUNT(threads); at++)
        OK(pthread_join(threads[at], NULL));
    expect_free_lanes(q, LANES);
}

static void append_at_thread_exit(void *message)
{
    OK(shmq_append(q, message, strlen(message)));
}

static pthread_key_t keys[2];

static void *leave_exit_handlers(void *appends_first)
{
    if (appends_first)
        OK(shmq_append(q, "running", 7));
    OK(pthread_setspecific(keys[0], "early"));
    OK(pthread_setspecific(keys[1], "late"));
    return NULL;
}

static void thread_exit_handlers_append_before_and_after_the_librarys_own(void)
{
    OK(pthread_key_create(&keys[0], append_at_thread_exit));
    q = open_new(MiB);
    OK(pthread_key_create(&keys[1], append_at_thread_exit));
    for (int turn = 0; turn < 4 * LANES; turn++) {
        pthread_t thread;
        OK(pthread_create(&thread, NULL, leave_exit_handlers, turn % 2 ? q : NULL) || pthread_join(thread, NULL));
        if (turn % 2)
            EXPECT("running");
        EXPECT("early");
        EXPECT("late");
    }
    expect_free_lanes(q, LANES);
}

static void append_at_exit(void)
{
    shmq_t *late;
    OK(shmq_append(q, "atexit", 6));
    OK(shmq_open(NULL, NULL, &late));
    OK(shmq_append(late, "opened at exit", 14));
    shmq_close(late);
}

static int appends_in_destructor;

__attribute__((destructor)) static void append_in_destructor(void)
{
    if (appends_in_destructor)
        OK(shmq_append(q, "destructor", 10));
}

static void process_exit_handlers_append(void)
{
    create_queue(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        OK(atexit(append_at_exit));
        OK(shmq_open(NULL, NULL, &q));
        OK(shmq_append(q, "main", 4));
        appends_in_destructor = 1;
        exit(0);
    }
    OK(await(child));
    EXPECT("main");
    EXPECT("atexit");
    EXPECT("opened at exit");
    EXPECT("destructor");
}

static atomic_int handled;

static void append_in_handler(int number)
{
    (void)number;
    const struct numbered record = {1, handled};
    OK(shmq_append(q, &record, sizeof record));
    handled++;
}

static void signal_handlers_append_among_the_appends_that_they_interrupt(void)
{
    struct numbered record = {0, 0};
    int received[2] = {0, 0};
    timer_t timer;
    q = open_new(8 * MiB);
    OK(shmq_append(q, &record, sizeof record));
    signal(SIGUSR1, append_in_handler);
    OK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1}, &timer));
    for (int turn = 1; turn <= rounds(500); turn++) {
        OK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 20000 + turn}, NULL));
        for (int most = 20000; handled < turn && most > 0; most--) {
            record.number++;
            OK(shmq_append(q, &record, sizeof record));
        }
        while (received[0] <= record.number || received[1] < turn) {
            const struct numbered found = numbers_of(next_record());
            SAME(found.number, received[found.writer]++);
        }
    }
    OK(timer_delete(timer));
}

static void the_host_may_close_and_reuse_every_descriptor(void)
{
    struct stat file;
    q = open_new(MiB);
    OK(shmq_append(q, "before", 6));
    EXPECT("before");
    for (int fd = 3; fd < 256; fd++)
        close(fd);
    for (int fd = 3; fd < 20; fd++)
        CHECK(open("host", O_RDWR | O_CREAT, 0600) >= 0);
    const pid_t child = spawn();
    if (child == 0) {
        /* The parent still counts as alive, so its lane is not to be had. */
        static shmq_producer_t *taken[LANES];
        int lanes = 0;
        OK(shmq_append(q, "child", 5));
        while (shmq_producer_open(q, NULL, &taken[lanes]) == 0)
            lanes++;
        SAME(lanes, LANES - 2);
        _exit(0);
    }
    OK(await(child));
    OK(shmq_append(q, "after", 5));
    EXPECT("child");
    EXPECT("after");
    shmq_consumer_close(consumer());
    shmq_close(q);
    for (int fd = 3; fd < 20; fd++)
        OK(fstat(fd, &file) || file.st_size || lseek(fd, 0, SEEK_CUR));
}

static void *open_while_cancelled(void *unused)
{
    OK(pthread_cancel(pthread_self()));
    OK(shmq_open(NULL, NULL, &q));
    OK(shmq_append(q, "cancelled", 9));
    SAME(shmq_flush(q, 1), -ETIMEDOUT);
    pthread_testcancel();
    return unused;
}

static void cancellation_waits_until_a_call_has_returned(void)
{
    pthread_t thread;
    void *result;
    create_queue(MiB);
    OK(pthread_create(&thread, NULL, open_while_cancelled, NULL));
    OK(pthread_join(thread, &result));
    CHECK(result == PTHREAD_CANCELED);
    EXPECT("cancelled");
    expect_free_lanes(q, LANES);
}

int main(void)
{
    const struct test tests[] = {
        TEST(errno_is_kept),
        TEST(it_starts_no_thread_keeps_no_descriptor_handles_no_signal_and_prints_nothing),
        TEST(threads_share_a_handle_and_each_keeps_its_order),
        TEST(thread_exit_handlers_append_before_and_after_the_librarys_own),
        TEST(process_exit_handlers_append),
        TEST(signal_handlers_append_among_the_appends_that_they_interrupt),
        TEST(the_host_may_close_and_reuse_every_descriptor),
        TEST(cancellation_waits_until_a_call_has_returned),
    };
    return run_tests(tests, COUNT(tests));
}
