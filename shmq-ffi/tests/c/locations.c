/* A format and fields in one call, and fields that say where a call is. */
#define SHMQ_LOCATIONS
#include "fixture.h"

static void expect_location(const shmq_entry_t *entry, size_t first, int line, const char *function)
{
    SAME(entry->field_count, first + 3);
    expect_field(entry, first, "file", __FILE__);
    expect_field(entry, first + 2, "function", function);
    const shmq_value_t *values;
    SAME(shmq_consumer_values(consumer(), &values), first + 3);
    SAME_TEXT(values[first + 1].key, values[first + 1].key_len, "line");
    CHECK(values[first + 1].kind == SHMQ_INT && values[first + 1].as_int == line);
}

static void the_macros_say_where_they_are_and_still_defer(void)
{
    shmq_t *q = open_new(MiB);
    const shmq_value_t values[] = {shmq_int_value("status", 503), shmq_text_value("path", "/")};
    const int line = __LINE__ + 1;
    OK(SHMQ_LOG(q, SHMQ_INFO, "took %d ms", 912));
    OK(SHMQ_LOG(q, SHMQ_INFO, "bare"));
    OK(SHMQ_LOG_VALUES(q, SHMQ_ERR, values, COUNT(values), "gave up after %d tries", 3));
    OK(SHMQ_LOG_VALUES(q, SHMQ_ERR, values, 1, "at once: %a", 1.0));
    CHECK(queue_holds("took %d ms") && queue_holds("after %d tries"));
    expect_location(EXPECT("took 912 ms"), 0, line, __func__);
    expect_location(EXPECT("bare"), 0, line + 1, __func__);
    const shmq_entry_t *entry = EXPECT("gave up after 3 tries");
    expect_field(entry, 0, "status", "503");
    expect_location(entry, 2, line + 2, __func__);
    expect_location(EXPECT("at once: 0x1p+0"), 1, line + 3, __func__);
}

static void the_function_takes_a_format_and_fields_and_checks_them(void)
{
    OK(shmq_create(NULL, &(shmq_options_t){.size = MiB, .max_record = 1024}));
    shmq_t *q;
    OK(shmq_open(NULL, "test", &q));
    static char long_text[990];
    memset(long_text, 'x', sizeof long_text - 1);
    shmq_value_t value = shmq_text_value("k", long_text);
    OK(shmq_logf_values(q, SHMQ_INFO, NULL, 0, "%s", "none"));
    SAME(EXPECT("none")->field_count, 0);
    /* It fits as text, and would not with its arguments. */
    OK(shmq_logf_values(q, SHMQ_INFO, &value, 1, "%d%d%d%d", 1, 2, 3, 4));
    expect_field(EXPECT("1234"), 0, "k", long_text);
    SAME(shmq_logf_values(q, SHMQ_INFO, &value, 1, "%s", long_text), -EMSGSIZE);
    SAME(shmq_logf_values(q, SHMQ_INFO, NULL, 1, "%d", 1), -EINVAL);
    SAME(shmq_logf_values(NULL, SHMQ_INFO, &value, 1, "%d", 1), -EINVAL);
    SAME(shmq_logf_values(q, 8, &value, 1, "%d", 1), -EINVAL);
    value.kind = 99;
    SAME(shmq_logf_values(q, SHMQ_INFO, &value, 1, "%d", 1), -EINVAL);
    EXPECT_END();
}

int main(void)
{
    const struct test tests[] = {
        TEST(the_macros_say_where_they_are_and_still_defer),
        TEST(the_function_takes_a_format_and_fields_and_checks_them),
    };
    return run_tests(tests, COUNT(tests));
}
