/* Fields that keep their types. */
#include "fixture.h"

#include <math.h>

static void values_come_back_with_their_kinds_and_as_text(void)
{
    shmq_t *q = open_new(MiB);
    shmq_producer_t *p = open_producer(q);
    const shmq_value_t given[] = {
        shmq_text_value("k", "7"),    shmq_int_value("k", INT64_MIN),    shmq_uint_value("k", UINT64_MAX),
        shmq_double_value("k", 0.1),  shmq_bool_value("k", 4),           shmq_json_value("k", "{\"a\":[1]}"),
        shmq_uint_value("k", 7),      shmq_double_value("k", -INFINITY), shmq_text_value("k", NULL),
    };
    const int kinds[] = {SHMQ_TEXT, SHMQ_INT, SHMQ_UINT, SHMQ_DOUBLE, SHMQ_BOOL, SHMQ_JSON, SHMQ_INT, SHMQ_TEXT, SHMQ_TEXT};
    const char *texts[] = {
        "7", "-9223372036854775808", "18446744073709551615", "0.1", "true", "{\"a\":[1]}", "7", "-Infinity", "",
    };
    OK(shmq_log_values(q, SHMQ_ERR, "m", 1, given, COUNT(given)));
    OK(shmq_producer_log_values(p, SHMQ_ERR, "m", 1, given, COUNT(given)));
    for (int round = 0; round < 2; round++) {
        const shmq_entry_t *entry = EXPECT("m");
        const shmq_value_t *values;
        SAME(shmq_consumer_values(consumer(), &values), COUNT(given));
        SAME(entry->level, SHMQ_ERR);
        SAME(entry->field_count, COUNT(given));
        for (size_t at = 0; at < COUNT(given); at++) {
            expect_field(entry, at, "k", texts[at]);
            SAME(values[at].kind, kinds[at]);
            SAME_TEXT(values[at].key, values[at].key_len, "k");
            SAME_TEXT(values[at].text, values[at].text_len, texts[at]);
        }
        CHECK(values[1].as_int == INT64_MIN && values[2].as_uint == UINT64_MAX);
        CHECK(values[3].as_double == 0.1 && values[4].as_int == 1 && values[6].as_int == 7);
    }
    shmq_producer_close(p);
    shmq_close(q);
}

static void plain_fields_are_text_and_only_an_entry_has_values(void)
{
    shmq_t *q = open_new(MiB);
    const shmq_field_t field = shmq_text_field("n", "1");
    const shmq_value_t *values;
    SAME(shmq_consumer_values(consumer(), &values), -EINVAL);
    OK(shmq_log_fields(q, SHMQ_INFO, "plain", 5, &field, 1));
    OK(shmq_log_values(q, SHMQ_INFO, "none", 4, NULL, 0));
    EXPECT("plain");
    SAME(shmq_consumer_values(consumer(), &values), 1);
    SAME(values[0].kind, SHMQ_TEXT);
    EXPECT("none");
    SAME(shmq_consumer_values(consumer(), &values), 0);
    EXPECT_END();
    SAME(shmq_consumer_values(consumer(), &values), -EINVAL);
    shmq_close(q);
}

static void a_bad_value_is_refused(void)
{
    shmq_t *q = open_new(MiB);
    shmq_value_t unknown = shmq_int_value("k", 1), missing = shmq_json_value("k", "1");
    unknown.kind = SHMQ_JSON + 1;
    missing.text = NULL;
    SAME(shmq_log_values(q, SHMQ_INFO, "m", 1, &unknown, 1), -EINVAL);
    SAME(shmq_log_values(q, SHMQ_INFO, "m", 1, &missing, 1), -EINVAL);
    SAME(shmq_log_values(q, SHMQ_INFO, "m", 1, NULL, 1), -EINVAL);
    SAME(shmq_log_values(NULL, SHMQ_INFO, "m", 1, NULL, 0), -EINVAL);
    SAME(shmq_consumer_values(consumer(), NULL), -EINVAL);
    EXPECT_END();
    shmq_close(q);
}

int main(void)
{
    const struct test tests[] = {
        TEST(values_come_back_with_their_kinds_and_as_text),
        TEST(plain_fields_are_text_and_only_an_entry_has_values),
        TEST(a_bad_value_is_refused),
    };
    return run_tests(tests, COUNT(tests));
}
