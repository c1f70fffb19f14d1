/* The queue "q", and reading it back. */
#ifndef FIXTURE_H
#define FIXTURE_H

#include "check.h"

enum { MiB = 1 << 20, LANES = 16 };

static inline void create_queue(size_t size)
{
    shmq_options_t options;
    memset(&options, 0, sizeof options);
    options.size = size;
    options.producers = LANES;
    options.mode = 0600;
    OK(shmq_create(NULL, &options));
}

static inline shmq_t *open_new(size_t size)
{
    shmq_t *q;
    create_queue(size);
    OK(shmq_open(NULL, "test", &q));
    return q;
}

static inline shmq_producer_t *open_producer(shmq_t *q)
{
    shmq_producer_t *p;
    OK(shmq_producer_open(q, NULL, &p));
    return p;
}

static shmq_consumer_t *the_consumer;
static int batch_len;

static inline shmq_consumer_t *consumer(void)
{
    if (!the_consumer)
        OK(shmq_consumer_open(NULL, &the_consumer));
    return the_consumer;
}

/* The next entry, or NULL if none comes in time. Each batch is acknowledged at its end. */
static inline const shmq_entry_t *next_within(int timeout_ms)
{
    const shmq_entry_t *entry;
    while (batch_len == 0 || shmq_consumer_next(consumer(), &entry) != 1) {
        if (batch_len != 0)
            OK(shmq_consumer_ack(consumer(), (size_t)batch_len));
        batch_len = 0;
        const int waited = shmq_consumer_wait(consumer(), timeout_ms);
        if (waited == -ETIMEDOUT)
            return NULL;
        OK(waited);
        CHECK((batch_len = shmq_consumer_take(consumer(), SIZE_MAX)) >= 0);
    }
    return entry;
}

static inline const shmq_entry_t *next_record(void)
{
    const shmq_entry_t *entry = next_within(PATIENCE_MS);
    CHECK(entry);
    SAME(entry->kind, SHMQ_RECORD);
    return entry;
}

/* The next entry, which must be a record with this message. */
#define EXPECT(message) expect(message, __FILE__, __LINE__)
#define EXPECT_END() CHECK(!next_within(0))

static inline const shmq_entry_t *expect(const char *message, const char *file, int line)
{
    const shmq_entry_t *entry = next_record();
    same_text(entry->message, entry->message_len, message, file, line);
    return entry;
}

static inline void expect_field(const shmq_entry_t *entry, size_t at, const char *key, const char *value)
{
    CHECK(at < entry->field_count);
    SAME_TEXT(entry->fields[at].key, entry->fields[at].key_len, key);
    SAME_TEXT(entry->fields[at].value, entry->fields[at].value_len, value);
}

/* Whether the first MiB of the queue's file has these bytes. */
static inline int queue_holds(const char *text)
{
    static char bytes[MiB];
    FILE *file = fopen("q", "r");
    CHECK(file);
    const size_t len = fread(bytes, 1, sizeof bytes, file);
    fclose(file);
    return memmem(bytes, len, text, strlen(text)) != NULL;
}

/* A record of two numbers: whose it is, and how many of theirs came before. */
struct numbered {
    int writer, number;
};

static inline struct numbered numbers_of(const shmq_entry_t *entry)
{
    struct numbered record;
    SAME(entry->kind, SHMQ_RECORD);
    SAME(entry->message_len, sizeof record);
    memcpy(&record, entry->message, sizeof record);
    return record;
}

/* This many lanes can be taken. Another process may hold one for a moment, as it tidies up. */
static inline void expect_free_lanes(shmq_t *q, int lanes)
{
    shmq_producer_t *taken[LANES];
    int tries = 20000;
    for (int at = 0; at < lanes; at++) {
        while (shmq_producer_open(q, NULL, &taken[at]) != 0)
            CHECK(usleep(1000) == 0 && --tries > 0);
    }
    for (int at = 0; at < lanes; at++)
        shmq_producer_close(taken[at]);
}

#endif
