/* shmq_submit, and taking turns at a full queue. */
#include "fixture.h"

enum { LARGE = 8 * MiB, SMALL = 1024 };
static char bytes[LARGE];

static int submit(shmq_t *q, size_t len, int timeout_ms, unsigned flags)
{
    const shmq_record_t record = shmq_plain_record(bytes, len);
    return shmq_submit(q, &record, 1, timeout_ms, flags);
}

/* Appends small records until one is refused, and returns how many were not. */
static int fill(shmq_t *q)
{
    int count = 0;
    while (submit(q, SMALL, 0, SHMQ_WILL_RETRY) == 0)
        count++;
    return count;
}

static void a_batch_has_levels_and_typed_fields_and_goes_whole_or_not_at_all(void)
{
    shmq_t *q = open_new(MiB);
    const shmq_value_t values[] = {shmq_int_value("job", -7), shmq_text_value("by", "a\n")};
    shmq_record_t records[] = {{SHMQ_ERR, "one", 3, values, 2}, shmq_plain_record(NULL, 0), shmq_plain_record("two", 3)};
    OK(shmq_submit(q, records, 3, -1, 0));
    OK(shmq_submit(q, NULL, 0, 0, 0));
    SAME(shmq_submit(NULL, records, 3, 0, 0), -EINVAL);
    SAME(shmq_submit(q, NULL, 3, 0, 0), -EINVAL);
    SAME(shmq_submit(q, records, 3, -2, 0), -EINVAL);
    SAME(shmq_submit(q, records, 3, 0, 4), -EINVAL);
    records[2] = shmq_plain_record(bytes, MiB);
    SAME(shmq_submit(q, records, 3, -1, 0), -EMSGSIZE);
    records[2].level = 8;
    SAME(shmq_submit(q, records, 3, 0, 0), -EINVAL);

    SAME(EXPECT("one")->level, SHMQ_ERR);
    const shmq_value_t *read;
    SAME(shmq_consumer_values(consumer(), &read), 2);
    CHECK(read[0].kind == SHMQ_INT && read[0].as_int == -7 && read[1].kind == SHMQ_TEXT);
    SAME(EXPECT("")->level, SHMQ_INFO);
    EXPECT("two");
    EXPECT_END();
}

static void a_refusal_is_a_drop_unless_the_caller_will_retry(void)
{
    shmq_t *q = open_new(MiB);
    int accepted = fill(q);
    SAME(submit(q, SMALL, 20, SHMQ_WILL_RETRY), -EAGAIN);
    SAME(shmq_dropped(q), 0);
    SAME(submit(q, SMALL, 20, 0), -EAGAIN);
    SAME(submit(q, SMALL, 0, 0), -EAGAIN);
    SAME(shmq_dropped(q), 2);
    while (accepted-- > 0)
        next_record();
    SAME(next_within(PATIENCE_MS)->lost, 2);
}

/* The queue's level is this word, as docs/format.md has it. */
static void set_level(int level)
{
    FILE *file = fopen("q", "r+");
    const uint64_t words[] = {1, ~(uint64_t)level << 61 | 0x006C6576656C7300 | (uint64_t)level};
    CHECK(file && fseek(file, 64, SEEK_SET) == 0 && fwrite(words, sizeof words, 1, file) == 1 && fclose(file) == 0);
}

static void the_level_hides_no_record_that_ignores_it(void)
{
    shmq_t *q = open_new(MiB);
    set_level(SHMQ_ERR);
    const shmq_record_t records[] = {shmq_plain_record("data", 4), {SHMQ_ERR, "error", 5, NULL, 0}};
    OK(shmq_submit(q, records, 2, 0, 0));
    OK(shmq_submit(q, records, 2, 0, SHMQ_IGNORE_LEVEL));
    EXPECT("error");
    SAME(EXPECT("data")->level, SHMQ_INFO);
    EXPECT("error");
    EXPECT_END();
}

static shmq_t *open_for_large_records(void)
{
    const shmq_options_t options = {.max_record = LARGE};
    shmq_t *q;
    OK(shmq_open_or_create(NULL, "test", &options, &q));
    SAME(shmq_max_record(q), LARGE);
    return q;
}

struct sender {
    size_t len;
    int timeout_ms;
    unsigned flags;
};

static pid_t start_sender(shmq_t *q, struct sender sender)
{
    const pid_t child = spawn();
    while (child == 0) {
        const int result = submit(q, sender.len, sender.timeout_ms, sender.flags);
        CHECK(result == 0 || result == -EAGAIN);
        if (result != 0)
            usleep(100);
    }
    return child;
}

static void end(pid_t child)
{
    OK(kill(child, SIGKILL));
    await(child);
}

/* Takes a few entries, slowly, and adds the records to the counts of their senders. */
static void consume_a_little(const struct sender *senders, size_t count, int *delivered)
{
    usleep(1000);
    OK(shmq_consumer_wait(consumer(), PATIENCE_MS));
    const int taken = shmq_consumer_take(consumer(), 100);
    for (const shmq_entry_t *entry; shmq_consumer_next(consumer(), &entry) == 1;) {
        for (size_t at = 0; at < count; at++)
            delivered[at] += entry->message_len == senders[at].len;
    }
    OK(shmq_consumer_ack(consumer(), (size_t)taken));
}

/* The first sender fills the queue before the others come. It holds 30,000 of its records. */
static void expect_progress(const struct sender *senders, size_t count)
{
    shmq_t *q = open_for_large_records();
    pid_t children[4];
    int delivered[4] = {0};
    fill(q);
    for (size_t at = 0; at < count; at++)
        children[at] = start_sender(q, senders[at]);
    for (size_t at = 1; at < count; at++) {
        while (delivered[at] < 2) {
            consume_a_little(senders, count, delivered);
            CHECK(delivered[0] < 200000);
        }
    }
    for (const int before = delivered[0]; delivered[0] < before + 1000;)
        consume_a_little(senders, count, delivered);
    for (size_t at = 0; at < count; at++)
        end(children[at]);
}

static void waiters_of_every_size_make_progress(void)
{
    const struct sender senders[] = {{SMALL, -1, 0}, {LARGE, -1, 0}, {LARGE - 1, 10, SHMQ_WILL_RETRY}, {MiB, -1, 0}};
    expect_progress(senders, COUNT(senders));
}

static void a_flood_that_drops_keeps_no_waiter_out(void)
{
    const struct sender senders[] = {{SMALL, 0, 0}, {LARGE, -1, 0}};
    expect_progress(senders, COUNT(senders));
}

/* The room that a waiter has asked for, as docs/format.md has it. */
static uint64_t request(void)
{
    uint64_t word;
    FILE *file = fopen("q", "r");
    CHECK(file && fseek(file, 528, SEEK_SET) == 0 && fread(&word, sizeof word, 1, file) == 1 && fclose(file) == 0);
    return word % (1 << 23);
}

/* Leaves 5 MiB free, and starts a waiter for which that is too little. It asks for more as the consumer moves. */
static pid_t start_large_waiter(shmq_t *q)
{
    for (int count = 0; count < 23 * 1024; count++)
        OK(submit(q, SMALL, 0, 0));
    const pid_t waiter = start_sender(q, (struct sender){LARGE, -1, 0});
    while (request() < 512) {
        OK(usleep(10000) || shmq_consumer_take(consumer(), 1) != 1);
        OK(shmq_consumer_ack(consumer(), 1));
    }
    return waiter;
}

/* The consumer makes no more room, but what there is can be had. */
static void expect_no_hold_up_after(int signal)
{
    shmq_t *q = open_for_large_records();
    const pid_t waiter = start_large_waiter(q);
    OK(kill(waiter, signal));
    for (int count = 0; count < 1024; count++)
        OK(submit(q, SMALL, PATIENCE_MS, 0));
    end(waiter);
}

static void a_killed_waiter_holds_up_nobody(void)
{
    expect_no_hold_up_after(SIGKILL);
}

static void a_stopped_waiter_holds_up_nobody(void)
{
    expect_no_hold_up_after(SIGSTOP);
}

static void in_an_outage_a_waiter_holds_up_nobody(void)
{
    expect_no_hold_up_after(0);
}

static void a_waiter_that_a_reservation_keeps_out_holds_up_nobody(void)
{
    const shmq_options_t options = {.size = 16 * MiB, .max_record = LARGE, .producers = LANES};
    shmq_t *q;
    void *room;
    OK(shmq_open_or_create(NULL, "test", &options, &q));
    OK(shmq_producer_reserve(open_producer(q), LARGE, &room));
    const pid_t waiter = start_sender(q, (struct sender){LARGE, -1, 0});
    for (int count = 0; count < 30; count++) {
        OK(usleep(10000) || submit(q, MiB / 4, 0, 0));
        SAME(next_record()->message_len, MiB / 4);
    }
    end(waiter);
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_batch_has_levels_and_typed_fields_and_goes_whole_or_not_at_all),
        TEST(a_refusal_is_a_drop_unless_the_caller_will_retry),
        TEST(the_level_hides_no_record_that_ignores_it),
        TEST(waiters_of_every_size_make_progress),
        TEST(a_flood_that_drops_keeps_no_waiter_out),
        TEST(a_killed_waiter_holds_up_nobody),
        TEST(a_stopped_waiter_holds_up_nobody),
        TEST(in_an_outage_a_waiter_holds_up_nobody),
        TEST(a_waiter_that_a_reservation_keeps_out_holds_up_nobody),
    };
    return run_tests(tests, COUNT(tests));
}
