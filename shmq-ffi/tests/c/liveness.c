/* Who counts as alive once a host has closed every descriptor. The system tests run it on overlayfs too. */
#include "fixture.h"

static shmq_t *q;
static shmq_producer_t *p;

static void stop_until_continued(void)
{
    OK(raise(SIGSTOP));
}

static pid_t stopped(pid_t child)
{
    int status;
    SAME(waitpid(child, &status, WUNTRACED), child);
    CHECK(WIFSTOPPED(status));
    return child;
}

static void expect_exactly_free_lanes(int lanes)
{
    shmq_producer_t *taken[LANES];
    expect_free_lanes(q, lanes);
    for (int at = 0; at < lanes; at++)
        taken[at] = open_producer(q);
    SAME(shmq_producer_open(q, NULL, &p), -EUSERS);
    for (int at = 0; at < lanes; at++)
        shmq_producer_close(taken[at]);
}

static void a_producer_keeps_lanes_taken_before_and_after_it_closed_them_until_it_dies(void)
{
    q = open_new(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        p = open_producer(q);
        closefrom(3);
        OK(shmq_append(q, "first", 5));
        stop_until_continued();
        OK(shmq_producer_append(p, "second", 6));
        OK(shmq_append(q, "third", 5));
        _exit(0);
    }
    stopped(child);
    EXPECT("first");
    expect_exactly_free_lanes(LANES - 2);
    OK(kill(child, SIGCONT));
    EXPECT("second");
    EXPECT("third");
    /* Nobody has waited for it yet, as under a first process that reaps nothing. */
    OK(waitid(P_PID, (id_t)child, &(siginfo_t){0}, WEXITED | WNOWAIT));
    expect_free_lanes(q, LANES);
    OK(await(child));
}

static void a_daemon_that_can_no_longer_open_the_file_outlives_its_parent(void)
{
    q = open_new(MiB);
    const pid_t parent = spawn();
    if (parent == 0) {
        OK(shmq_append(q, "parent", 6));
        OK(rename("q", "hidden"));
        const pid_t daemon = fork();
        if (daemon != 0)
            _exit(daemon < 0);
        alarm(PATIENCE_MS / 1000);
        closefrom(3);
        OK(shmq_append(q, "daemon", 6));
        pause();
    }
    OK(await(parent));
    OK(rename("hidden", "q"));
    EXPECT("parent");
    const pid_t daemon = (pid_t)EXPECT("daemon")->pid;
    int lanes = 0;
    while (shmq_producer_open(q, NULL, &p) == 0)
        lanes++;
    OK(kill(daemon, SIGKILL));
    /* The parent's lane may have to wait for the end of the lease that the two shared. */
    CHECK(lanes == LANES - 1 || lanes == LANES - 2);
    expect_free_lanes(q, LANES - lanes);
}

static void a_consumer_keeps_out_a_second_one_and_the_queue_from_being_removed(void)
{
    shmq_consumer_t *second;
    create_queue(MiB);
    for (int closes = 0; closes < 2; closes++) {
        const pid_t child = spawn();
        if (child == 0) {
            consumer();
            if (closes)
                closefrom(3);
            stop_until_continued();
        }
        stopped(child);
        SAME(shmq_consumer_open(NULL, &second), -EBUSY);
        SAME(shmq_remove(NULL), -EBUSY);
        OK(kill(child, SIGKILL));
        SAME(await(child), SIGKILL);
    }
    OK(shmq_remove(NULL));
}

static void a_consumers_child_does_not_keep_its_place(void)
{
    create_queue(MiB);
    consumer();
    const pid_t child = spawn();
    if (child == 0)
        stop_until_continued();
    stopped(child);
    shmq_consumer_close(the_consumer);
    the_consumer = NULL;
    consumer();
    OK(kill(child, SIGKILL));
    SAME(await(child), SIGKILL);
}

static void a_queue_with_a_producer_is_not_removed(void)
{
    create_queue(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        OK(shmq_open(NULL, NULL, &q));
        open_producer(q);
        closefrom(3);
        stop_until_continued();
    }
    stopped(child);
    SAME(shmq_remove(NULL), -EBUSY);
    OK(kill(child, SIGKILL));
    SAME(await(child), SIGKILL);
    OK(shmq_remove(NULL));
}

static void a_copy_of_a_served_queue_can_be_drained(void)
{
    shmq_consumer_t *of_copy;
    create_queue(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        consumer();
        stop_until_continued();
    }
    stopped(child);
    OK(system("cp q copy"));
    OK(shmq_consumer_open("copy", &of_copy));
    OK(kill(child, SIGKILL));
    SAME(await(child), SIGKILL);
}

static void an_exit_does_not_touch_a_queue_that_was_truncated(void)
{
    q = open_new(MiB);
    OK(shmq_append(q, "x", 1));
    OK(truncate("q", 0));
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_producer_keeps_lanes_taken_before_and_after_it_closed_them_until_it_dies),
        TEST(a_daemon_that_can_no_longer_open_the_file_outlives_its_parent),
        TEST(a_consumer_keeps_out_a_second_one_and_the_queue_from_being_removed),
        TEST(a_consumers_child_does_not_keep_its_place),
        TEST(a_queue_with_a_producer_is_not_removed),
        TEST(a_copy_of_a_served_queue_can_be_drained),
        TEST(an_exit_does_not_touch_a_queue_that_was_truncated),
    };
    return run_tests(tests, COUNT(tests));
}
