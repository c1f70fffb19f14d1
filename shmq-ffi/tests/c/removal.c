/* Starting before the queue is there, and going on after it has been removed. */
#include "fixture.h"

static void racing_creators_get_one_queue(void)
{
    enum { CREATORS = 8 };
    int start[2];
    OK(pipe(start));
    pid_t children[CREATORS];
    for (int at = 0; at < CREATORS; at++) {
        if ((children[at] = spawn()) == 0) {
            shmq_t *q;
            OK(close(start[1]) || read(start[0], &at, 1));
            _exit(shmq_open_or_create(NULL, "early", NULL, &q) || shmq_append(q, "here", 4));
        }
    }
    close(start[1]);
    for (int at = 0; at < CREATORS; at++)
        OK(await(children[at]));
    for (int at = 0; at < CREATORS; at++)
        EXPECT("here");
    EXPECT_END();
}

static void a_queue_that_cannot_be_created_has_its_cause(void)
{
    shmq_t *q;
    const shmq_options_t tiny = {.size = 100};
    SAME(shmq_open_or_create(NULL, NULL, &tiny, &q), -EINVAL);
    CHECK(!q && strstr(shmq_last_error(), "too small"));
    SAME(shmq_open_or_create("no/folder", NULL, NULL, &q), -ENOENT);
    CHECK(strstr(shmq_last_error(), "make its folder"));
}

static void every_kind_of_append_is_refused_once_the_last_consumer_has_closed(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q), *reserving = open_producer(q);
    void *room;
    consumer();
    OK(unlink("q"));
    OK(shmq_append(q, "one", 3) || SHMQ_LOG(q, SHMQ_ERR, "%d", 2) || shmq_producer_append(p, "three", 5));
    OK(shmq_producer_reserve(reserving, 4, &room));
    EXPECT("one");
    EXPECT("2");
    EXPECT("three");
    shmq_consumer_close(consumer());

    const shmq_record_t record = shmq_plain_record("x", 1);
    for (int twice = 0; twice < 2; twice++) {
        SAME(SHMQ_LOG(q, SHMQ_ERR, "%d", 2), -ESTALE);
        SAME(shmq_append(q, "x", 1), -ESTALE);
        SAME(shmq_append_wait(q, "x", 1, -1), -ESTALE);
        SAME(shmq_submit(q, &record, 1, -1, SHMQ_WILL_RETRY), -ESTALE);
        SAME(shmq_producer_append(p, "x", 1), -ESTALE);
        SAME(shmq_producer_reserve(p, 4, &room), -ESTALE);
    }
    SAME(shmq_producer_commit(reserving, SHMQ_INFO, 4), -ESTALE);
    SAME(shmq_dropped(q), 6);
    CHECK(strstr(shmq_strerror(-ESTALE), "removed"));
}

static void a_following_handle_moves_and_reports_what_it_had_to_drop(void)
{
    shmq_t *q = open_new(MiB);
    SAME(shmq_follow(NULL), -EINVAL);
    OK(shmq_follow(q) || shmq_follow(q));
    OK(SHMQ_LOG(q, SHMQ_ERR, "file %d", 1));
    EXPECT("file 1");
    OK(unlink("q"));
    shmq_consumer_close(consumer());
    the_consumer = NULL, batch_len = 0;
    SAME(shmq_append(q, "x", 1), -ESTALE);

    const int64_t old_limit = shmq_max_record(q);
    create_queue(4 * MiB);
    OK(SHMQ_LOG(q, SHMQ_ERR, "file %d", 2));
    OK(shmq_producer_append(open_producer(q), "own lane", 8));
    CHECK(shmq_max_record(q) > old_limit && shmq_dropped(q) == 1);
    SAME(next_within(PATIENCE_MS)->lost, 1);
    const shmq_entry_t *entry = EXPECT("file 2");
    SAME_TEXT(entry->tag, entry->tag_len, "test");
    EXPECT("own lane");
}

int main(void)
{
    const struct test tests[] = {
        TEST(racing_creators_get_one_queue),
        TEST(a_queue_that_cannot_be_created_has_its_cause),
        TEST(every_kind_of_append_is_refused_once_the_last_consumer_has_closed),
        TEST(a_following_handle_moves_and_reports_what_it_had_to_drop),
    };
    return run_tests(tests, COUNT(tests));
}
