/* A consumer's descriptor, and ending its wait. */
#include "fixture.h"

#include <poll.h>
#include <sys/epoll.h>

static int is_readable_within(int timeout_ms)
{
    struct pollfd watched = {.fd = shmq_consumer_fd(consumer()), .events = POLLIN};
    return poll(&watched, 1, timeout_ms) == 1;
}

/* The queue's upkeep may make it readable once. */
static void expect_quiet(void)
{
    if (is_readable_within(20)) {
        SAME(shmq_consumer_take(consumer(), 1), 0);
        CHECK(!is_readable_within(20));
    }
}

static void it_is_readable_while_there_are_entries(void)
{
    shmq_t *q = open_new(MiB);
    SAME(shmq_consumer_fd(NULL), -EINVAL);
    CHECK(shmq_consumer_fd(consumer()) > 2 && shmq_consumer_fd(consumer()) == shmq_consumer_fd(consumer()));
    expect_quiet();
    OK(shmq_append(q, "one", 3));
    OK(shmq_append(q, "two", 3));
    CHECK(is_readable_within(PATIENCE_MS));
    SAME(shmq_consumer_take(consumer(), 1), 1);
    CHECK(is_readable_within(0));
    OK(shmq_consumer_ack(consumer(), 1));
    CHECK(is_readable_within(0));
    OK(shmq_consumer_wait(consumer(), 0));
    SAME(shmq_consumer_take(consumer(), 9), 1);
    OK(shmq_consumer_ack(consumer(), 1));
    expect_quiet();
}

static void edge_triggered_epoll_misses_no_record(void)
{
    shmq_t *q = open_new(MiB);
    const int epoll = epoll_create1(0), total = rounds(5000);
    struct epoll_event event = {.events = EPOLLIN | EPOLLET};
    OK(epoll_ctl(epoll, EPOLL_CTL_ADD, shmq_consumer_fd(consumer()), &event));
    const pid_t child = spawn();
    if (child == 0) {
        /* Were wake-ups left to the upkeep, this would take hours. */
        for (int number = 0; number < total; number++)
            OK(shmq_append(q, "x", 1) || shmq_flush(q, PATIENCE_MS));
        shmq_consumer_close(consumer());
        _exit(0);
    }
    for (int seen = 0, taken; seen < total;) {
        SAME(epoll_wait(epoll, &event, 1, PATIENCE_MS), 1);
        for (; (taken = shmq_consumer_take(consumer(), 9)) > 0; seen += taken)
            OK(shmq_consumer_ack(consumer(), (size_t)taken));
    }
    OK(await(child));
    expect_quiet();
    shmq_consumer_close(consumer());
}

static void *wake(void *unused)
{
    OK(shmq_consumer_wake(the_consumer));
    return unused;
}

static void wake_on_signal(int signal)
{
    (void)signal;
    wake(NULL);
}

static void a_thread_or_a_signal_handler_ends_one_wait(void)
{
    create_queue(MiB);
    SAME(shmq_consumer_wake(NULL), -EINVAL);
    OK(shmq_consumer_wake(consumer()));
    SAME(shmq_consumer_wait(consumer(), -1), -EINTR);
    SAME(shmq_consumer_wait(consumer(), 1), -ETIMEDOUT);
    pthread_t thread;
    OK(pthread_create(&thread, NULL, wake, NULL));
    SAME(shmq_consumer_wait_promptly(consumer(), -1), -EINTR);
    OK(pthread_join(thread, NULL));
    signal(SIGALRM, wake_on_signal);
    ualarm(20000, 0);
    SAME(shmq_consumer_wait(consumer(), PATIENCE_MS), -EINTR);
}

static void a_wake_makes_it_readable_until_the_next_take(void)
{
    create_queue(MiB);
    expect_quiet();
    SAME(shmq_consumer_take(consumer(), 1), 0);
    OK(shmq_consumer_wake(consumer()));
    OK(shmq_consumer_ack(consumer(), 0));
    CHECK(is_readable_within(0));
    SAME(shmq_consumer_take(consumer(), 1), 0);
    expect_quiet();
}

static void its_thread_takes_none_of_the_hosts_signals(void)
{
    create_queue(MiB);
    CHECK(shmq_consumer_fd(consumer()) >= 0);
    sigset_t held;
    OK(sigemptyset(&held) || sigaddset(&held, SIGTERM) || sigprocmask(SIG_BLOCK, &held, NULL));
    OK(kill(getpid(), SIGTERM));
    SAME(sigwaitinfo(&held, NULL), SIGTERM);
    shmq_consumer_close(consumer());
}

int main(void)
{
    const struct test tests[] = {
        TEST(it_is_readable_while_there_are_entries),
        TEST(edge_triggered_epoll_misses_no_record),
        TEST(a_thread_or_a_signal_handler_ends_one_wait),
        TEST(a_wake_makes_it_readable_until_the_next_take),
        TEST(its_thread_takes_none_of_the_hosts_signals),
    };
    return run_tests(tests, COUNT(tests));
}
