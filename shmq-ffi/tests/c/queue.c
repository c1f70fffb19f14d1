/* Creating, opening and consuming, and bad arguments. */
#include "fixture.h"
#include <limits.h>
#include <sys/stat.h>

static void options_shape_the_queue(void)
{
    const shmq_options_t options = {
        .size = 2 * MiB, .max_record = 5000, .producers = 1, .mode = 0604, .group = getegid(),
        .flags = SHMQ_TICKET_ORDER | SHMQ_SET_GROUP};
    struct stat file;
    shmq_t *q;
    shmq_producer_t *none;
    OK(shmq_create("./q", &options));
    SAME(shmq_create("q", NULL), -EEXIST);
    OK(stat("q", &file));
    CHECK(file.st_size == 2 * MiB && (file.st_mode & 0777) == 0604 && file.st_gid == getegid());
    OK(shmq_open("q", NULL, &q));
    SAME(shmq_max_record(q), 5000);
    OK(shmq_append(q, "x", 1));
    SAME(shmq_producer_open(q, NULL, &none), -EUSERS);
    const shmq_entry_t *entry = EXPECT("x");
    SAME_TEXT(entry->tag, entry->tag_len, program_invocation_short_name);
    shmq_close(q);

    OK(shmq_create("usual", NULL));
    OK(stat("usual", &file));
    CHECK(file.st_size == 32 * MiB && (file.st_mode & 0777) == 0660);
    SAME(shmq_create("other", &(shmq_options_t){.flags = 8}), -EINVAL);
    SAME(shmq_create("other", &(shmq_options_t){.flags = SHMQ_TICKET_ORDER | SHMQ_QUICK_ORDER}), -EINVAL);
    OK(shmq_create("quick", &(shmq_options_t){.size = MiB, .flags = SHMQ_QUICK_ORDER}));
    SAME(shmq_create("other", &(shmq_options_t){.reserved = {0, 0, 0, 1}}), -EINVAL);
    SAME(shmq_create("other", &(shmq_options_t){.size = 1}), -EINVAL);
}

static void only_an_unused_queue_is_removed(void)
{
    shmq_t *q = open_new(MiB);
    SAME(shmq_remove("q"), -EBUSY);
    shmq_close(q);
    OK(shmq_remove("q"));
    SAME(shmq_remove("q"), -ENOENT);
}

static void a_failed_open_says_why(void)
{
    shmq_t *q = (shmq_t *)&q;
    SAME_TEXT(shmq_last_error(), strlen(shmq_last_error()), "");
    SAME(shmq_open("absent", NULL, &q), -ENOENT);
    CHECK(q == NULL && strstr(shmq_last_error(), "absent"));
    OK(fclose(fopen("empty", "w")));
    SAME(shmq_open("empty", NULL, &q), -EBADMSG);
    create_queue(MiB);
    char tag[66] = "";
    SAME(shmq_open("q", memset(tag, 't', 65), &q), -EINVAL);
    CHECK(strstr(shmq_last_error(), "tag"));
    SAME(shmq_open("", NULL, &q), -EINVAL);
    unsetenv("SHMQ_QUEUE");
    SAME(shmq_open(NULL, NULL, &q), -EINVAL);
    CHECK(strstr(shmq_last_error(), "SHMQ_QUEUE"));
}

static void a_long_program_name_is_cut_to_a_tag(void)
{
    static char name[] = "a-name-that-is-longer-than-the-longest-tag-is-cut-before-this--\xc3\xa9-and-so-on";
    shmq_t *q;
    program_invocation_short_name = name;
    create_queue(MiB);
    OK(shmq_open(NULL, NULL, &q));
    OK(shmq_append(q, "x", 1));
    SAME(EXPECT("x")->tag_len, 63);
    shmq_close(q);
}

static void every_result_has_a_text(void)
{
    CHECK(strstr(shmq_strerror(-EAGAIN), "full") && shmq_strerror(EAGAIN) == shmq_strerror(-EAGAIN));
    CHECK(strcmp(shmq_strerror(-ENOSPC), strerror(ENOSPC)) == 0 && *shmq_strerror(INT_MIN));
    for (int result = -300; result <= 300; result++)
        CHECK(*shmq_strerror(result));
}

static void the_header_and_the_library_have_one_version(void)
{
    char version[32];
    const int len = sprintf(version, "%d.%d.%d", SHMQ_VERSION_MAJOR, SHMQ_VERSION_MINOR, SHMQ_VERSION_PATCH);
    SAME_TEXT(version, (size_t)len, shmq_version());
}

static void a_null_or_a_bad_argument_is_einval(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q), *no_p;
    shmq_consumer_t *c = consumer();
    const shmq_entry_t *entry;
    const struct iovec hole[] = {{"x", 1}, {NULL, 1}};
    const shmq_field_t no_key = {NULL, 1, "v", 1}, no_value = {"k", 1, NULL, 1};
    int (*volatile unchecked_logf)(shmq_t *, int, const char *, ...) = shmq_logf;
    void *room;
    const int64_t results[] = {
        shmq_open("q", NULL, NULL), shmq_append(NULL, "x", 1), shmq_append(q, NULL, 1),
        shmq_append_wait(NULL, "x", 1, 0), shmq_append_wait(q, NULL, 1, 0), shmq_append_wait(q, "x", 1, -2),
        shmq_appendv(NULL, hole, 1), shmq_appendv(q, NULL, 1), shmq_appendv(q, hole, 2),
        shmq_append_batch(NULL, hole, 1), shmq_append_batch(q, NULL, 1), shmq_append_batch(q, hole, 2),
        shmq_log(NULL, 0, "x", 1), shmq_log(q, 0, NULL, 1), shmq_log(q, -1, "x", 1), shmq_log(q, 8, "x", 1),
        shmq_log(q, 256, "x", 1), shmq_log_fields(NULL, 0, "x", 1, NULL, 0), shmq_log_fields(q, 8, "x", 1, NULL, 0),
        shmq_log_fields(q, 0, NULL, 1, NULL, 0), shmq_log_fields(q, 0, "x", 1, NULL, 1),
        shmq_log_fields(q, 0, "x", 1, &no_key, 1), shmq_log_fields(q, 0, "x", 1, &no_value, 1),
        shmq_logf(NULL, 0, "x"), shmq_logf(q, 8, "x"), unchecked_logf(q, 0, NULL),
        shmq_flush(NULL, 0), shmq_flush(q, -2), shmq_dropped(NULL), shmq_max_record(NULL),
        shmq_producer_open(NULL, NULL, &no_p), shmq_producer_open(q, NULL, NULL),
        shmq_producer_append(NULL, "x", 1), shmq_producer_append(p, NULL, 1),
        shmq_producer_append_batch(NULL, hole, 1), shmq_producer_append_batch(p, hole, 2),
        shmq_producer_log(NULL, 0, "x", 1, NULL, 0), shmq_producer_log(p, 8, "x", 1, NULL, 0),
        shmq_producer_flush(NULL, 0), shmq_producer_flush(p, -2), shmq_producer_dropped(NULL),
        shmq_producer_reserve(NULL, 1, &room), shmq_producer_reserve(p, 1, NULL),
        shmq_producer_commit(NULL, 0, 0), shmq_producer_abandon(NULL),
        shmq_consumer_open("q", NULL), shmq_consumer_wait(NULL, 0), shmq_consumer_wait(c, -2),
        shmq_consumer_wait_promptly(NULL, 0), shmq_consumer_wait_promptly(c, -2),
        shmq_consumer_take(NULL, 1), shmq_consumer_take(c, 0), shmq_consumer_next(NULL, &entry),
        shmq_consumer_next(c, NULL), shmq_consumer_next(c, &entry), shmq_consumer_ack(NULL, 0), shmq_consumer_ack(c, 0),
    };
    for (size_t at = 0; at < COUNT(results); at++)
        SAME(results[at] == -EINVAL ? 0 : at + 1, 0);
    shmq_close(NULL);
    shmq_producer_close(NULL);
    shmq_consumer_close(NULL);
    EXPECT_END();
    shmq_producer_close(p);
    shmq_close(q);
}

static void take_and_find(shmq_consumer_t *c, size_t most, const char *letters)
{
    const shmq_entry_t *entry;
    SAME(shmq_consumer_take(c, most), strlen(letters));
    for (; *letters; letters++)
        CHECK(shmq_consumer_next(c, &entry) == 1 && entry->message[0] == *letters);
    CHECK(shmq_consumer_next(c, &entry) == 0 && entry == NULL);
}

static void what_is_not_acknowledged_comes_again(void)
{
    shmq_t *q = open_new(MiB);
    shmq_consumer_t *c;
    OK(shmq_consumer_open("q", &c));
    SAME(shmq_consumer_wait(c, 5), -ETIMEDOUT);
    take_and_find(c, 9, "");
    for (const char *letter = "abcd"; *letter; letter++)
        OK(shmq_append(q, letter, 1));
    OK(shmq_consumer_wait(c, -1));
    take_and_find(c, 2, "ab");
    take_and_find(c, 3, "abc");
    SAME(shmq_consumer_ack(c, 4), -EINVAL);
    OK(shmq_consumer_ack(c, 1));
    take_and_find(c, 9, "bcd");
    shmq_consumer_close(c);
    EXPECT("b");
    EXPECT("c");
    EXPECT("d");
    shmq_close(q);
}

/* Answers each of the numbers that come in with the next. Side 0 begins. */
static void play_ping_pong(int side)
{
    const char *names[] = {"ping", "pong"};
    shmq_consumer_t *in;
    shmq_t *out;
    const shmq_entry_t *entry;
    OK(shmq_consumer_open(names[side], &in));
    OK(shmq_open(names[1 - side], NULL, &out));
    if (side == 0) {
        SAME(shmq_consumer_wait_promptly(in, 5), -ETIMEDOUT);
        OK(shmq_append(out, &side, sizeof side));
    }
    for (int due = 1 - side; due < 1000; due += 2) {
        const int answer = due + 1;
        OK(shmq_consumer_wait_promptly(in, 60000));
        SAME(shmq_consumer_take(in, 9), 1);
        SAME(shmq_consumer_next(in, &entry), 1);
        CHECK(entry->message_len == sizeof due && memcmp(entry->message, &due, sizeof due) == 0);
        OK(shmq_consumer_ack(in, 1));
        OK(shmq_append(out, &answer, sizeof answer));
    }
    shmq_close(out);
    shmq_consumer_close(in);
}

static void two_processes_answer_each_other_through_prompt_waits(void)
{
    const shmq_options_t options = {.size = MiB};
    OK(shmq_create("ping", &options));
    OK(shmq_create("pong", &options));
    const pid_t child = spawn();
    play_ping_pong(child == 0);
    if (child == 0)
        _exit(0);
    OK(await(child));
}

static void a_second_consumer_is_told_who_the_first_is(void)
{
    shmq_consumer_t *second;
    char pid[32];
    create_queue(MiB);
    consumer();
    SAME(shmq_consumer_open("q", &second), -EBUSY);
    sprintf(pid, "process %d", (int)getpid());
    CHECK(strstr(shmq_last_error(), pid));
}

int main(void)
{
    const struct test tests[] = {
        TEST(options_shape_the_queue),
        TEST(only_an_unused_queue_is_removed),
        TEST(a_failed_open_says_why),
        TEST(a_long_program_name_is_cut_to_a_tag),
        TEST(every_result_has_a_text),
        TEST(the_header_and_the_library_have_one_version),
        TEST(a_null_or_a_bad_argument_is_einval),
        TEST(what_is_not_acknowledged_comes_again),
        TEST(two_processes_answer_each_other_through_prompt_waits),
        TEST(a_second_consumer_is_told_who_the_first_is),
    };
    return run_tests(tests, COUNT(tests));
}
