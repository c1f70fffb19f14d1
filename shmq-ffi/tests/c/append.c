/* Each way to append. */
#include "fixture.h"
#include <time.h>

static char big[MiB + 1];

static void a_record_carries_its_bytes_level_time_and_origin(void)
{
    shmq_t *q = open_new(MiB);
    OK(shmq_append(q, "a\0b", 3));
    OK(shmq_append(q, NULL, 0));
    for (int level = SHMQ_EMERG; level <= SHMQ_DEBUG; level++)
        OK(shmq_log(q, level, "levelled", 8));
    shmq_close(q);

    const shmq_entry_t *entry = next_record();
    CHECK(entry->message_len == 3 && memcmp(entry->message, "a\0b", 3) == 0);
    SAME_TEXT(entry->tag, entry->tag_len, "test");
    CHECK(entry->level == SHMQ_INFO && entry->field_count == 0 && entry->lost == 0);
    CHECK(entry->pid == (uint32_t)getpid() && entry->tid == (uint32_t)gettid() && entry->uid == geteuid());
    CHECK(llabs((long long)(entry->time_ns / 1000000000) - time(NULL)) < 600);
    EXPECT("");
    for (int level = 0; level <= 7; level++)
        SAME(EXPECT("levelled")->level, level);
    EXPECT_END();
}

static void fields_arrive_in_order(void)
{
    shmq_t *q = open_new(MiB);
    const shmq_field_t fields[] = {shmq_text_field("path", "/"), {"keyless", 3, "valueless", 5}, shmq_text_field("no", NULL)};
    OK(shmq_log_fields(q, SHMQ_ERR, "failed", 6, fields, COUNT(fields)));
    OK(shmq_log_fields(q, SHMQ_ERR, "bare", 4, NULL, 0));
    const shmq_entry_t *entry = EXPECT("failed");
    CHECK(entry->level == SHMQ_ERR && entry->field_count == 3);
    expect_field(entry, 0, "path", "/");
    expect_field(entry, 1, "key", "value");
    expect_field(entry, 2, "no", "");
    SAME(EXPECT("bare")->field_count, 0);
    shmq_close(q);
}

static void pieces_make_one_record_and_a_batch_makes_many(void)
{
    shmq_t *q = open_new(MiB);
    const struct iovec parts[] = {{"one", 3}, {NULL, 0}, {"two", 3}};
    OK(shmq_appendv(q, parts, 3));
    OK(shmq_append_batch(q, NULL, 0));
    OK(shmq_append_batch(q, parts, 3));
    EXPECT("onetwo");
    EXPECT("one");
    EXPECT("");
    EXPECT("two");
    EXPECT_END();
    shmq_close(q);
}

static void a_batch_is_all_or_nothing(void)
{
    shmq_t *q = open_new(MiB);
    const struct iovec oversized[] = {{"fits", 4}, {big, sizeof big}}, triple[] = {{big, 9000}, {big, 9000}, {big, 9000}};
    SAME(shmq_append_batch(q, oversized, 2), -EMSGSIZE);
    int accepted = 0, result;
    while ((result = shmq_append_batch(q, triple, 3)) == 0)
        accepted += 3;
    SAME(result, -EAGAIN);
    SAME(shmq_dropped(q), 3);
    while (accepted--)
        SAME(next_record()->message_len, 9000);
    SAME(next_within(PATIENCE_MS)->lost, 3);
    shmq_close(q);
}

static void printf_keeps_every_length_whole(void)
{
    shmq_t *q = open_new(8 * MiB);
    const int lengths[] = {0, 1, 2046, 2047, 2048, 2049, 70000, MiB};
    memset(big, 'x', sizeof big);
    for (size_t at = 0; at < COUNT(lengths); at++) {
        OK(shmq_logf(q, SHMQ_NOTICE, "%.*s", lengths[at], big));
        const shmq_entry_t *entry = next_record();
        SAME(entry->message_len, lengths[at]);
        CHECK(entry->level == SHMQ_NOTICE && memcmp(entry->message, big, entry->message_len) == 0);
    }
    SAME(shmq_logf(q, SHMQ_INFO, "%.*s", MiB + 1, big), -EMSGSIZE);
    errno = ENOENT;
    OK(shmq_logf(q, SHMQ_INFO, "%d %.1f %m", -4, 2.5));
    EXPECT("-4 2.5 No such file or directory");
    shmq_close(q);
}

static void an_oversized_record_is_refused_and_not_counted(void)
{
    shmq_t *q = open_new(8 * MiB);
    SAME(shmq_max_record(q), MiB);
    SAME(shmq_append(q, big, MiB + 1), -EMSGSIZE);
    SAME(shmq_append_wait(q, big, MiB + 1, -1), -EMSGSIZE);
    for (size_t len = SIZE_MAX; len > SIZE_MAX - 32; len--)
        SAME(shmq_append(q, big, len), -EMSGSIZE);
    const struct iovec wrapping[] = {{big, SIZE_MAX / 2}, {big, SIZE_MAX / 2}, {big, 4}};
    SAME(shmq_appendv(q, wrapping, 3), -EMSGSIZE);
    OK(shmq_append(q, big, MiB));
    SAME(shmq_dropped(q), 0);
    SAME(next_record()->message_len, MiB);
    EXPECT_END();
    shmq_close(q);
}

static int fill(shmq_t *q)
{
    int accepted = 0;
    while (shmq_append_wait(q, big, 1000, 0) == 0)
        accepted++;
    return accepted;
}

static void a_full_queue_counts_and_reports_what_it_refuses(void)
{
    shmq_t *q = open_new(MiB);
    int accepted = fill(q);
    SAME(shmq_append(q, big, 1000), -EAGAIN);
    SAME(shmq_append_wait(q, big, 1000, 5), -EAGAIN);
    SAME(shmq_dropped(q), 3);
    while (accepted--)
        next_record();
    const shmq_entry_t *loss = next_within(PATIENCE_MS);
    CHECK(loss->kind == SHMQ_DROPPED && loss->lost == 3 && loss->pid == (uint32_t)getpid() && loss->message_len == 0);
    shmq_close(q);
}

static void waiting_loses_nothing_and_a_flush_ends_with_the_acknowledgement(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q);
    OK(shmq_flush(q, 0));
    OK(shmq_append(q, "shared", 6));
    OK(shmq_producer_append(p, "single", 6));
    SAME(shmq_flush(q, 5), -ETIMEDOUT);
    SAME(shmq_producer_flush(p, 5), -ETIMEDOUT);
    const pid_t reader = spawn();
    if (reader == 0) {
        for (int left = 2 + 500; left > 0; left--)
            next_record();
        EXPECT_END();
        _exit(0);
    }
    for (int left = 500; left > 0; left--)
        OK(shmq_append_wait(q, big, 10000, -1));
    OK(shmq_flush(q, -1));
    OK(shmq_producer_flush(p, 0));
    OK(await(reader));
    shmq_producer_close(p);
    shmq_close(q);
}

static void a_producer_has_its_own_tag_and_outlives_the_handle(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *same_tag = open_producer(q), *p;
    OK(shmq_producer_open(q, "own", &p));
    shmq_close(q);
    const shmq_field_t field = shmq_text_field("k", "v");
    OK(shmq_producer_append(same_tag, "plain", 5));
    OK(shmq_producer_log(p, SHMQ_CRIT, "log", 3, &field, 1));
    OK(shmq_producer_append_batch(p, (struct iovec[]){{"a", 1}, {"b", 1}}, 2));
    const shmq_entry_t *entry = EXPECT("plain");
    SAME_TEXT(entry->tag, entry->tag_len, "test");
    entry = EXPECT("log");
    SAME_TEXT(entry->tag, entry->tag_len, "own");
    SAME(entry->level, SHMQ_CRIT);
    expect_field(entry, 0, "k", "v");
    EXPECT("a");
    EXPECT("b");
    while (shmq_producer_append(p, big, 1000) == 0)
        continue;
    SAME(shmq_producer_dropped(p), 1);
    SAME(shmq_producer_dropped(same_tag), 0);
    shmq_producer_close(p);
    shmq_producer_close(same_tag);
}

static void a_reservation_of_any_size_is_committed_cut_or_abandoned(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q);
    for (size_t len = 0; len < 100000; len += len / 3 + 1) {
        void *room;
        OK(shmq_producer_reserve(p, len, &room));
        memset(room, '-', len);
        OK(shmq_producer_abandon(p));
        OK(shmq_producer_reserve(p, len, &room));
        memset(room, (int)len, len);
        const size_t kept = len % 2 ? len : len / 2;
        OK(shmq_producer_commit(p, SHMQ_DEBUG, kept));
        const shmq_entry_t *entry = next_record();
        CHECK(entry->message_len == kept && entry->level == SHMQ_DEBUG);
        CHECK(memcmp(entry->message, memset(big, (int)len, kept), kept) == 0);
    }
    EXPECT_END();
    shmq_producer_close(p);
    shmq_close(q);
}

static void an_open_reservation_holds_up_its_own_producer_only(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q);
    void *room, *second;
    SAME(shmq_producer_commit(p, SHMQ_INFO, 0), -EINVAL);
    SAME(shmq_producer_abandon(p), -EINVAL);
    SAME(shmq_producer_reserve(p, SIZE_MAX, &room), -EMSGSIZE);
    OK(shmq_producer_reserve(p, 4, &room));
    SAME(shmq_producer_append(p, "no", 2), -EBUSY);
    SAME(shmq_producer_reserve(p, 4, &second), -EBUSY);
    SAME(shmq_producer_commit(p, SHMQ_INFO, 5), -EINVAL);
    SAME(shmq_producer_commit(p, 8, 4), -EINVAL);
    OK(shmq_append(q, "past", 4));
    EXPECT("past");
    memcpy(room, "late", 4);
    OK(shmq_producer_commit(p, SHMQ_INFO, 4));
    OK(shmq_producer_reserve(p, 50000, &room));
    shmq_producer_close(p);
    EXPECT("late");
    EXPECT_END();
    shmq_close(q);
}

/* Valgrind runs this, and must find no fault in how the end of a string is looked for. */
static void the_macro_takes_strings_that_fill_their_allocations(void)
{
    shmq_t *q = open_new(MiB);
    for (size_t len = 0; len < 50; len++) {
        char *text = (char *)malloc(len + 1);
        memset(text, 'x', len);
        text[len] = 0;
        for (size_t start = 0; start <= len && start < 17; start++) {
            OK(SHMQ_LOG(q, SHMQ_INFO, "%s", text + start));
            EXPECT(text + start);
        }
        free(text);
    }
    shmq_close(q);
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_record_carries_its_bytes_level_time_and_origin),
        TEST(fields_arrive_in_order),
        TEST(pieces_make_one_record_and_a_batch_makes_many),
        TEST(a_batch_is_all_or_nothing),
        TEST(printf_keeps_every_length_whole),
        TEST(an_oversized_record_is_refused_and_not_counted),
        TEST(a_full_queue_counts_and_reports_what_it_refuses),
        TEST(waiting_loses_nothing_and_a_flush_ends_with_the_acknowledgement),
        TEST(a_producer_has_its_own_tag_and_outlives_the_handle),
        TEST(a_reservation_of_any_size_is_committed_cut_or_abandoned),
        TEST(an_open_reservation_holds_up_its_own_producer_only),
        TEST(the_macro_takes_strings_that_fill_their_allocations),
    };
    return run_tests(tests, COUNT(tests));
}
