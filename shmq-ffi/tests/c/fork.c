/* Handles after fork. */
#include "respawn.h"

static shmq_t *q;
static shmq_producer_t *p;

static void a_child_appends_under_its_own_pid_and_leaves_the_parents_lanes_alone(void)
{
    q = open_new(MiB);
    p = open_producer(q);
    OK(shmq_append(q, "before", 6) || shmq_producer_append(p, "before", 6));
    const pid_t child = spawn();
    if (child == 0) {
        OK(shmq_flush(q, 0) || shmq_append(q, "child", 5) || shmq_producer_append(p, "child", 5));
        shmq_producer_close(p);
        shmq_close(q);
        _exit(0);
    }
    OK(await(child));
    OK(shmq_append(q, "after", 5) || shmq_producer_append(p, "after", 5));
    const char *messages[] = {"before", "before", "child", "child", "after", "after"};
    for (int at = 0; at < 6; at++)
        SAME(EXPECT(messages[at])->pid, at / 2 == 1 ? child : getpid());
    expect_free_lanes(q, LANES - 2);
}

static void a_child_cannot_commit_its_parents_reservation_or_consume(void)
{
    void *room;
    q = open_new(MiB);
    p = open_producer(q);
    consumer();
    OK(shmq_producer_reserve(p, 4, &room));
    const pid_t child = spawn();
    if (child == 0) {
        SAME(shmq_producer_commit(p, SHMQ_INFO, 4), -EIO);
        CHECK(shmq_consumer_take(consumer(), 1) < 0);
        shmq_consumer_close(consumer());
        _exit(shmq_producer_append(p, "child", 5));
    }
    OK(await(child));
    memcpy(room, "mine", 4);
    OK(shmq_producer_commit(p, SHMQ_INFO, 4));
    EXPECT("child"), EXPECT("mine");
}

static atomic_int is_over;

static void *open_append_and_close(void *unused)
{
    while (!is_over) {
        shmq_t *own;
        OK(shmq_open("other", NULL, &own));
        shmq_append(own, "x", 1);
        shmq_close(own);
    }
    return unused;
}

static void a_fork_may_fall_in_the_middle_of_another_threads_calls(void)
{
    pthread_t thread;
    q = open_new(MiB);
    OK(shmq_create("other", &(shmq_options_t){.size = MiB}));
    OK(pthread_create(&thread, NULL, open_append_and_close, NULL));
    for (int left = rounds(200); left > 0; left--) {
        const pid_t child = spawn();
        if (child == 0) {
            shmq_t *own;
            OK(shmq_append(q, "inherited", 9) || shmq_open(NULL, NULL, &own) || shmq_append(own, "own", 3));
            execl("/bin/true", "true", (char *)NULL);
            _exit(1);
        }
        OK(await(child));
        EXPECT("inherited"), EXPECT("own");
    }
    is_over = 1;
    OK(pthread_join(thread, NULL));
}

static void with_no_consumer_the_lanes_of_dead_children_serve_again(void)
{
    q = open_new(8 * MiB);
    for (struct numbered record = {0, 0}; record.number < rounds(1000); record.number++) {
        const pid_t child = spawn();
        if (child == 0)
            _exit(-shmq_append(q, &record, sizeof record));
        OK(await(child));
    }
    for (int number = 0; number < rounds(1000); number++)
        SAME(numbers_of(next_record()).number, number);
}

static void crashing_workers_lose_nothing_and_leak_no_lanes(void)
{
    respawn((struct plan){.workers = rounds(1500), .kills_at_birth = 1});
}

static void hide_the_file(void)
{
    OK(rename("q", "hidden"));
}

static void workers_that_cannot_open_the_file_leak_no_lanes_either(void)
{
    respawn((struct plan){.workers = rounds(1500), .in_master = hide_the_file});
}

static void a_childs_first_append_keeps_errno_though_it_finds_dead_siblings(void)
{
    q = open_new(MiB);
    p = open_producer(q);
    hide_the_file();
    for (int turn = 0; turn < 2 * LANES; turn++) {
        errno = EDOM;
        const pid_t child = spawn();
        if (child == 0)
            _exit((turn % 2 ? shmq_append(q, "x", 1) : shmq_producer_append(p, "x", 1)) || errno != EDOM);
        OK(await(child));
    }
}

static void live_siblings_keep_their_lanes_under_a_shared_lease(void)
{
    pid_t children[LANES];
    q = open_new(MiB);
    consumer();
    hide_the_file();
    for (int at = 0; at < LANES; at++) {
        if ((children[at] = spawn()) == 0) {
            OK(shmq_append(q, "alive", 5));
            pause();
        }
        EXPECT("alive");
    }
    SAME(shmq_producer_open(q, NULL, &p), -EUSERS);
    for (int at = 0; at < LANES; at++) {
        OK(kill(children[at], SIGTERM));
        SAME(await(children[at]), SIGTERM);
        expect_free_lanes(q, at + 1);
    }
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_child_appends_under_its_own_pid_and_leaves_the_parents_lanes_alone),
        TEST(a_child_cannot_commit_its_parents_reservation_or_consume),
        TEST(a_fork_may_fall_in_the_middle_of_another_threads_calls),
        TEST(with_no_consumer_the_lanes_of_dead_children_serve_again),
        TEST(crashing_workers_lose_nothing_and_leak_no_lanes),
        TEST(workers_that_cannot_open_the_file_leak_no_lanes_either),
        TEST(a_childs_first_append_keeps_errno_though_it_finds_dead_siblings),
        TEST(live_siblings_keep_their_lanes_under_a_shared_lease),
    };
    return run_tests(tests, COUNT(tests));
}
