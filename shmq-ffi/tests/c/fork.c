/* Handles after fork. */
#include "respawn.h"

static shmq_t *q;
/* A child dies with it. Valgrind would take one that nothing points to for a leak. */
static shmq_producer_t *volatile left_open;
static shmq_producer_t *p;

static void a_child_appends_under_its_own_pid_and_leaves_the_parents_lanes_alone(void)
{
    q = open_new(MiB);
    p = open_producer(q);
    OK(shmq_append(q, "before", 6));
    OK(shmq_producer_append(p, "before", 6));
    const pid_t child = spawn();
    if (child == 0) {
        OK(shmq_flush(q, 0));
        OK(shmq_append(q, "child", 5));
        OK(shmq_producer_append(p, "child", 5));
        shmq_producer_close(p);
        shmq_close(q);
        _exit(0);
    }
    OK(await(child));
    OK(shmq_append(q, "after", 5));
    OK(shmq_producer_append(p, "after", 5));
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
    EXPECT("child");
    EXPECT("mine");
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
            OK(shmq_append(q, "inherited", 9));
            OK(shmq_open(NULL, NULL, &own));
            OK(shmq_append(own, "own", 3));
            execl("/bin/true", "true", (char *)NULL);
            _exit(1);
        }
        OK(await(child));
        EXPECT("inherited");
        EXPECT("own");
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

static void *append_one(void *message)
{
    OK(shmq_append(q, message, strlen(message)));
    return NULL;
}

static void append_in_a_new_thread(char *message)
{
    pthread_t thread;
    OK(pthread_create(&thread, NULL, append_one, message));
    OK(pthread_join(thread, NULL));
}

/* A child that wrongly counts as sharing its parent's lease leaves its pid on a lane. Once another
 * process has that lane, the parent's next threads would take it away. */
static void expect_that_a_bystander_keeps_its_lanes(void)
{
    int ready[2];
    OK(pipe(ready));
    const pid_t bystander = spawn();
    if (bystander == 0) {
        for (int left = LANES; left > 0; left--)
            left_open = open_producer(q);
        SAME(write(ready[1], "", 1), 1);
        pause();
    }
    OK(close(ready[1]));
    SAME(read(ready[0], &(char){0}, 1), 1);
    SAME(shmq_producer_open(q, NULL, &p), -EUSERS);
    OK(kill(bystander, SIGKILL));
    SAME(await(bystander), SIGKILL);
}

static void append_early(void)
{
    append_one("early");
}

static void append_in_handler(int number)
{
    (void)number;
    append_early();
}

static void raise_signal(void)
{
    OK(raise(SIGUSR1));
}

/* Child handlers run in the order of registration, so `early` runs before the library's. */
static void fork_with_an_earlier_handler(void (*early)(void))
{
    signal(SIGUSR1, append_in_handler);
    OK(pthread_atfork(NULL, NULL, early));
    q = open_new(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        signal(SIGUSR1, SIG_IGN);
        append_in_a_new_thread("late");
        left_open = open_producer(q);
        _exit(0);
    }
    OK(await(child));
    SAME(EXPECT("early")->pid, child);
    SAME(EXPECT("late")->pid, child);
    /* Later children only stand by. */
    signal(SIGUSR1, SIG_IGN);
}

static void a_signal_before_the_last_fork_handler_costs_no_bystander_its_lane(void)
{
    fork_with_an_earlier_handler(raise_signal);
    expect_that_a_bystander_keeps_its_lanes();
}

static void append_early_once(void)
{
    if (!the_consumer)
        append_early();
}

static void another_librarys_fork_handler_may_append(void)
{
    fork_with_an_earlier_handler(append_early_once);
    expect_that_a_bystander_keeps_its_lanes();
}

static void open_and_append(void)
{
    shmq_t *own;
    OK(shmq_open(NULL, NULL, &own));
    OK(shmq_append(own, "handler", 7));
    shmq_close(own);
}

static void another_librarys_fork_handlers_may_open_a_queue(void)
{
    OK(pthread_atfork(open_and_append, open_and_append, open_and_append));
    q = open_new(MiB);
    const pid_t child = spawn();
    if (child == 0)
        _exit(0);
    OK(await(child));
    EXPECT("handler");
    EXPECT("handler");
    EXPECT("handler");
}

static void a_fork_leaves_the_signal_mask_as_it_was(void)
{
    sigset_t mask;
    q = open_new(MiB);
    OK(sigemptyset(&mask));
    OK(sigaddset(&mask, SIGUSR2));
    OK(pthread_sigmask(SIG_SETMASK, &mask, NULL));
    const pid_t child = spawn();
    OK(shmq_append(q, "x", 1));
    OK(pthread_sigmask(SIG_SETMASK, NULL, &mask));
    for (int number = 1; number < NSIG; number++)
        SAME(sigismember(&mask, number) == 1, number == SIGUSR2);
    if (child == 0)
        _exit(0);
    OK(await(child));
}

static void children_signalled_as_they_are_born_cost_nobody_a_record(void)
{
    signal(SIGUSR1, append_in_handler);
    q = open_new(MiB);
    for (int turn = 0; turn < rounds(1000); turn++) {
        sigset_t mask;
        const pid_t child = spawn();
        if (child == 0) {
            append_in_a_new_thread("thread");
            left_open = open_producer(q);
            /* From here on the signal does not land in the middle of the exit. */
            OK(sigfillset(&mask));
            OK(pthread_sigmask(SIG_BLOCK, &mask, NULL));
            _exit(0);
        }
        for (volatile int spins = turn % 200 * 300; spins > 0; spins--)
            continue;
        OK(kill(child, SIGUSR1));
        OK(await(child));
        int from_threads = 0;
        for (const shmq_entry_t *entry; (entry = next_within(0));) {
            SAME(entry->pid, child);
            from_threads += entry->message_len == strlen("thread");
        }
        SAME(from_threads, 1);
    }
    expect_that_a_bystander_keeps_its_lanes();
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
        TEST(a_signal_before_the_last_fork_handler_costs_no_bystander_its_lane),
        TEST(another_librarys_fork_handler_may_append),
        TEST(another_librarys_fork_handlers_may_open_a_queue),
        TEST(a_fork_leaves_the_signal_mask_as_it_was),
        TEST(children_signalled_as_they_are_born_cost_nobody_a_record),
    };
    return run_tests(tests, COUNT(tests));
}
