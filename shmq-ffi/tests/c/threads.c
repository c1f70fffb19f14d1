/* Thousands of threads, and floods by threads and processes that come and go. */
#include "fixture.h"
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/mman.h>

static shmq_t *q;
static sem_t has_logged, may_end;

static pthread_t start(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    pthread_attr_t small;
    OK(pthread_attr_init(&small));
    OK(pthread_attr_setstacksize(&small, 256 << 10));
    OK(pthread_create(&thread, &small, run, argument));
    OK(pthread_attr_destroy(&small));
    return thread;
}

static void open_default_queue(void)
{
    OK(shmq_create(NULL, NULL));
    OK(shmq_open(NULL, "many", &q));
    OK(sem_init(&has_logged, 0, 0));
    OK(sem_init(&may_end, 0, 0));
}

static void *log_own_tid_twice(void *unused)
{
    const pid_t tid = gettid();
    OK(shmq_append(q, &tid, sizeof tid));
    OK(sem_post(&has_logged));
    OK(sem_wait(&may_end));
    OK(shmq_append_wait(q, &tid, sizeof tid, -1));
    return unused;
}

static void expect_own_tids(int records)
{
    for (; records > 0; records--) {
        const shmq_entry_t *entry = next_record();
        SAME(entry->message_len, sizeof entry->tid);
        OK(memcmp(entry->message, &entry->tid, sizeof entry->tid));
    }
    EXPECT_END();
}

static void ten_thousand_threads_all_log_under_their_own_tids_and_leave_lanes_to_others(void)
{
    static pthread_t threads[10000];
    const int count = COUNT(threads);
    open_default_queue();
    for (int at = 0; at < count; at++)
        threads[at] = start(log_own_tid_twice, NULL);
    for (int at = 0; at < count; at++)
        OK(sem_wait(&has_logged));
    expect_own_tids(count);

    const pid_t other = spawn();
    if (other == 0) {
        for (int left = 500; left > 0; left--)
            open_producer(q);
        _exit(0);
    }
    OK(await(other));

    for (int at = 0; at < count; at++)
        OK(sem_post(&may_end));
    for (int at = 0; at < count; at++)
        OK(pthread_join(threads[at], NULL));
    SAME(shmq_flush(q, 0), -ETIMEDOUT);
    expect_own_tids(count);
    OK(shmq_flush(q, 0));
    OK(shmq_dropped(q));
}

static atomic_int refusals;
static char *trap;

static void stay_inside_the_append(int number)
{
    (void)number;
    OK(sem_post(&has_logged));
    for (;;)
        pause();
}

static void *get_stuck_in_an_append(void *unused)
{
    SAME(shmq_append(q, trap, 5), -EUSERS);
    refusals++;
    OK(sem_post(&has_logged));
    return unused;
}

static void threads_stuck_inside_appends_do_not_take_the_last_lanes(void)
{
    trap = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    q = open_new(MiB);
    OK(sem_init(&has_logged, 0, 0));
    signal(SIGSEGV, stay_inside_the_append);
    for (int left = 2 * LANES; left > 0; left--) {
        OK(pthread_detach(start(get_stuck_in_an_append, NULL)));
        OK(sem_wait(&has_logged));
    }
    SAME(refusals, LANES + 1);
    const pid_t other = spawn();
    if (other == 0)
        _exit(-shmq_append(q, "other", 5));
    OK(await(other));
}

static void *append_and_expect(void *result)
{
    SAME(shmq_append(q, "x", 1), (intptr_t)result);
    return NULL;
}

static void threads_that_were_refused_a_lane_leave_nothing_behind(void)
{
    enum { THREADS = 1500, STACK = 256 << 10 };
    shmq_producer_t *all[LANES];
    q = open_new(MiB);
    for (int at = 0; at < LANES; at++)
        all[at] = open_producer(q);
    /* A stack of its own gives each thread a thread pointer that no other has had. */
    char *stacks = malloc((size_t)(THREADS + 1) * STACK);
    for (int at = 0; at <= THREADS; at++) {
        pthread_t thread;
        pthread_attr_t placed;
        for (int lane = 0; at == THREADS && lane < LANES; lane++)
            shmq_producer_close(all[lane]);
        OK(pthread_attr_init(&placed));
        OK(pthread_attr_setstack(&placed, stacks + (size_t)at * STACK, STACK));
        OK(pthread_create(&thread, &placed, append_and_expect, (void *)(intptr_t)(at < THREADS ? -EUSERS : 0)));
        OK(pthread_join(thread, NULL));
        OK(pthread_attr_destroy(&placed));
    }
    free(stacks);
    SAME(shmq_dropped(q), THREADS);
}

static void *append_patiently(void *unused)
{
    OK(sem_post(&has_logged));
    OK(shmq_append_wait(q, "patient", 7, -1));
    return unused;
}

static void a_waiting_append_waits_for_a_lane_too(void)
{
    shmq_producer_t *last = NULL;
    q = open_new(MiB);
    OK(sem_init(&has_logged, 0, 0));
    for (int left = LANES; left > 0; left--)
        last = open_producer(q);
    const pthread_t waiter = start(append_patiently, NULL);
    OK(sem_wait(&has_logged));
    SAME(shmq_append_wait(q, "hasty", 5, 20), -EUSERS);
    shmq_producer_close(last);
    OK(pthread_join(waiter, NULL));
    SAME(next_within(0)->lost, 1);
    EXPECT("patient");
}

static void *flood_briefly(void *handle)
{
    static const char line[1000];
    for (int left = 100; left > 0; left--)
        shmq_append(handle, line, sizeof line);
    return NULL;
}

static void *flood_briefly_through_a_handle_of_its_own(void *tag)
{
    shmq_t *own;
    OK(shmq_open(NULL, tag, &own));
    flood_briefly(own);
    shmq_close(own);
    return NULL;
}

static void *flood_until_refused(void *unused)
{
    static const char line[1000];
    while (shmq_append(q, line, sizeof line) == 0)
        continue;
    OK(sem_post(&has_logged));
    OK(sem_wait(&may_end));
    return unused;
}

static void log_quietly(shmq_t *quiet, int records)
{
    static const char line[100];
    for (; records > 0; records--)
        OK(shmq_append(quiet, line, sizeof line));
}

/* Each flood offers twice what the queue holds, and nobody drains it. */
enum { FLOODERS = 700 };

static void expect_room_for_the_quiet_after(void (*flood)(void))
{
    shmq_t *late;
    open_default_queue();
    log_quietly(q, 1);
    const pid_t flooder = spawn();
    if (flooder == 0) {
        flood();
        raise(SIGSTOP);
    }
    int status;
    SAME(waitpid(flooder, &status, WUNTRACED), flooder);
    CHECK(WIFSTOPPED(status));
    log_quietly(q, 2000);
    OK(shmq_open(NULL, "late", &late));
    log_quietly(late, 2000);
    shmq_close(late);
    OK(kill(flooder, SIGKILL));
    SAME(await(flooder), SIGKILL);
}

static void by_short_lived_threads(void)
{
    for (int left = FLOODERS; left > 0; left--)
        OK(pthread_join(start(flood_briefly, q), NULL));
    CHECK(shmq_dropped(q) > 0);
}

static void by_short_lived_threads_with_handles_and_tags_of_their_own(void)
{
    for (int left = FLOODERS; left > 0; left--) {
        char tag[16];
        snprintf(tag, sizeof tag, "job %d", left);
        OK(pthread_join(start(flood_briefly_through_a_handle_of_its_own, tag), NULL));
    }
}

static void by_threads_that_stay(void)
{
    for (int left = 300; left > 0; left--) {
        start(flood_until_refused, NULL);
        OK(sem_wait(&has_logged));
    }
}

/* They have the quiet producer's own tag. */
static void by_short_lived_processes(void)
{
    for (int left = FLOODERS; left > 0; left--) {
        const pid_t child = spawn();
        if (child == 0) {
            flood_briefly(q);
            _exit(0);
        }
        OK(await(child));
    }
}

static void a_flood_by_short_lived_threads_leaves_room(void)
{
    expect_room_for_the_quiet_after(by_short_lived_threads);
}

static void a_flood_through_many_handles_leaves_room(void)
{
    expect_room_for_the_quiet_after(by_short_lived_threads_with_handles_and_tags_of_their_own);
}

static void a_flood_by_threads_that_stay_leaves_room(void)
{
    expect_room_for_the_quiet_after(by_threads_that_stay);
}

static void a_flood_by_short_lived_processes_leaves_room(void)
{
    expect_room_for_the_quiet_after(by_short_lived_processes);
}

/* Nothing tells these from quiet newcomers, so only those who were there before are safe. */
static void a_flood_by_processes_that_have_nothing_in_common_leaves_the_reserve_to_the_others(void)
{
    open_default_queue();
    for (int left = FLOODERS; left > 0; left--) {
        const pid_t child = spawn();
        if (child == 0) {
            char tag[16];
            snprintf(tag, sizeof tag, "job %d", left);
            flood_briefly_through_a_handle_of_its_own(tag);
            _exit(0);
        }
        OK(await(child));
    }
    log_quietly(q, 200);
}

int main(void)
{
    const struct test tests[] = {
        TEST(ten_thousand_threads_all_log_under_their_own_tids_and_leave_lanes_to_others),
        TEST(threads_stuck_inside_appends_do_not_take_the_last_lanes),
        TEST(threads_that_were_refused_a_lane_leave_nothing_behind),
        TEST(a_waiting_append_waits_for_a_lane_too),
        TEST(a_flood_by_short_lived_threads_leaves_room),
        TEST(a_flood_through_many_handles_leaves_room),
        TEST(a_flood_by_threads_that_stay_leaves_room),
        TEST(a_flood_by_short_lived_processes_leaves_room),
        TEST(a_flood_by_processes_that_have_nothing_in_common_leaves_the_reserve_to_the_others),
    };
    return run_tests(tests, COUNT(tests));
}
