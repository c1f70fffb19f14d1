/* C's appends obey `shmq level`. */
#include "../c/fixture.h"

static void set_level(const char *arguments)
{
    char command[100];
    sprintf(command, "shmq level q %s >/dev/null", arguments);
    OK(system(command));
}

static void append_every_way(shmq_t *q, shmq_producer_t *p, int *evaluated)
{
    const struct iovec piece = {"x", 1};
    const shmq_field_t field = shmq_text_field("key", "value");
    void *room;
    OK(shmq_append(q, "x", 1));
    OK(shmq_append_wait(q, "x", 1, -1));
    OK(shmq_appendv(q, &piece, 1));
    OK(shmq_append_batch(q, &piece, 1));
    OK(shmq_log(q, SHMQ_INFO, "x", 1));
    OK(shmq_log_fields(q, SHMQ_INFO, "x", 1, &field, 1));
    OK(shmq_logf(q, SHMQ_INFO, "%c", 'x'));
    OK(shmq_logf(q, SHMQ_INFO, "%1$c", 'x'));
    OK(SHMQ_LOG(q, SHMQ_INFO, "%.*s", ++*evaluated, "x"));
    OK(shmq_producer_append(p, "x", 1));
    OK(shmq_producer_append_batch(p, &piece, 1));
    OK(shmq_producer_log(p, SHMQ_INFO, "x", 1, NULL, 0));
    OK(shmq_producer_reserve(p, 1, &room));
    *(char *)room = 'x';
    OK(shmq_producer_commit(p, SHMQ_INFO, 1));
}

static void a_call_below_the_level_succeeds_and_appends_nothing(void)
{
    int evaluated = 0;
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q);
    SAME(shmq_enabled(q, SHMQ_DEBUG), 1);
    set_level("notice");
    CHECK(shmq_enabled(q, SHMQ_NOTICE) == 1 && shmq_enabled(q, SHMQ_INFO) == 0);
    append_every_way(q, p, &evaluated);
    CHECK(evaluated == 0 && shmq_dropped(q) == 0 && shmq_producer_dropped(p) == 0);
    EXPECT_END();
    set_level("info --tag test");
    append_every_way(q, p, &evaluated);
    SAME(evaluated, 1);
    for (int left = 13; left > 0; left--)
        EXPECT("x");
    EXPECT_END();
}

static void a_call_site_obeys_each_change_at_once(void)
{
    static const char *const names[] = {"debug", "error", "info", "emergency", "debug"};
    static const int least[] = {SHMQ_DEBUG, SHMQ_ERR, SHMQ_INFO, SHMQ_EMERG, SHMQ_DEBUG};
    shmq_t *q = open_new(MiB);
    for (size_t change = 0; change < COUNT(names); change++) {
        int evaluated = 0;
        set_level(names[change]);
        for (int level = SHMQ_DEBUG; level >= SHMQ_EMERG; level--)
            OK(SHMQ_LOG(q, level, "%d", ++evaluated));
        SAME(evaluated, least[change] + 1);
        for (int level = least[change]; level >= SHMQ_EMERG; level--)
            SAME(next_record()->level, level);
        EXPECT_END();
    }
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_call_below_the_level_succeeds_and_appends_nothing),
        TEST(a_call_site_obeys_each_change_at_once),
    };
    return run_tests(tests, COUNT(tests));
}
