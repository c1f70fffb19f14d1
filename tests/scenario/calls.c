/* c-calls: makes the calls of the first release's libshmq, and prints what they give.
 *
 *   c-calls append QUEUE    appends in every way
 *   c-calls consume QUEUE   prints every entry, and acknowledges it
 *   c-calls manage QUEUE    creates, misuses and removes a queue
 *   c-calls syslog          logs through syslog(3)
 */
#include <shmq.h>
#include <stdio.h>
#include <syslog.h>

#define SHOW(call) printf("%s = %ld\n", #call, (long)(call))

static int log_list(shmq_t *q, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int result = shmq_vlogf(q, SHMQ_DEBUG, format, arguments);
    va_end(arguments);
    return result;
}

static void append(const char *queue)
{
    static const char awkward[] = "two\nlines \"quoted\" \x1b[2J \0 \xff \xc3\xa9";
    static char large[100000];
    const struct iovec pieces[] = {{"one", 3}, {"", 0}, {"three", 5}};
    const shmq_field_t fields[] = {shmq_text_field("user", "ann lee"), {"a=b", 3, awkward, sizeof awkward - 1}};
    shmq_t *q;
    shmq_producer_t *p;
    void *room;

    SHOW(shmq_open(queue, "calls", &q));
    SHOW(shmq_append(q, awkward, sizeof awkward - 1));
    SHOW(shmq_append_wait(q, memset(large, 'x', sizeof large), sizeof large, 0));
    SHOW(shmq_appendv(q, pieces, 3));
    SHOW(shmq_append_batch(q, pieces, 3));
    for (int level = SHMQ_EMERG; level <= SHMQ_DEBUG + 1; level++)
        SHOW(shmq_log(q, level, "level", 5));
    SHOW(shmq_log_fields(q, SHMQ_ERR, "fields", 6, fields, 2));
    SHOW(shmq_logf(q, SHMQ_NOTICE, "%d %.3f %-5s| %#x", -7, 2.5, "ab", 255));
    SHOW(log_list(q, "%3000s", "long"));
    SHOW(shmq_dropped(q));
    SHOW(shmq_max_record(q));

    SHOW(shmq_producer_open(q, "single", &p));
    SHOW(shmq_producer_append(p, NULL, 0));
    SHOW(shmq_producer_append_batch(p, pieces, 3));
    SHOW(shmq_producer_log(p, SHMQ_WARNING, "fields", 6, fields, 2));
    SHOW(shmq_producer_reserve(p, 100, &room));
    SHOW(shmq_producer_append(p, "busy", 4));
    SHOW(shmq_producer_abandon(p));
    SHOW(shmq_producer_reserve(p, 100, &room));
    memcpy(room, "in place", 8);
    SHOW(shmq_producer_commit(p, SHMQ_INFO, 8));
    SHOW(shmq_producer_dropped(p));
    shmq_producer_close(p);
    shmq_close(q);
}

static void print_bytes(const char *bytes, size_t len)
{
    putchar(' ');
    for (size_t at = 0; at < len; at++)
        printf(bytes[at] > ' ' && bytes[at] <= '~' ? "%c" : "\\x%02x", (unsigned char)bytes[at]);
}

static int consume(const char *queue)
{
    shmq_consumer_t *c;
    const shmq_entry_t *entry;
    int count;

    if (shmq_consumer_open(queue, &c) != 0)
        return 1;
    while (shmq_consumer_wait(c, 0) == 0 && (count = shmq_consumer_take(c, 5)) > 0) {
        while (shmq_consumer_next(c, &entry) == 1) {
            printf("%d %d %lu %u", entry->kind, entry->level, (unsigned long)entry->lost, entry->uid);
            print_bytes(entry->tag, entry->tag_len);
            print_bytes(entry->message, entry->message_len);
            for (size_t at = 0; at < entry->field_count; at++) {
                print_bytes(entry->fields[at].key, entry->fields[at].key_len);
                print_bytes(entry->fields[at].value, entry->fields[at].value_len);
            }
            putchar('\n');
        }
        if (shmq_consumer_ack(c, (size_t)count) != 0)
            return 1;
    }
    shmq_consumer_close(c);
    return 0;
}

static void manage(const char *queue)
{
    const shmq_options_t options = {.size = 1 << 20, .max_record = 1024, .producers = 8, .flags = SHMQ_TICKET_ORDER};
    static char large[2000];
    shmq_t *q;
    shmq_producer_t *p;
    shmq_consumer_t *c, *second;

    SHOW(shmq_open(queue, NULL, &q));
    SHOW(shmq_create(queue, &(shmq_options_t){.size = 100}));
    SHOW(shmq_create(queue, &options));
    SHOW(shmq_create(queue, NULL));
    SHOW(shmq_open(queue, NULL, &q));
    SHOW(shmq_max_record(q));
    SHOW(shmq_append(q, large, sizeof large));
    SHOW(shmq_append(q, NULL, 1));
    SHOW(shmq_producer_open(q, NULL, &p));
    SHOW(shmq_append(q, "a", 1));
    SHOW(shmq_producer_append(p, "b", 1));
    SHOW(shmq_flush(q, 0));
    SHOW(shmq_producer_flush(p, 0));
    SHOW(shmq_remove(queue));
    SHOW(shmq_consumer_open(queue, &c));
    SHOW(shmq_consumer_open(queue, &second));
    SHOW(shmq_consumer_take(c, 5));
    SHOW(shmq_consumer_ack(c, 2));
    SHOW(shmq_consumer_wait(c, 0));
    SHOW(shmq_flush(q, 0));
    SHOW(shmq_producer_flush(p, 0));
    shmq_consumer_close(c);
    shmq_producer_close(p);
    shmq_close(q);
    SHOW(shmq_remove(queue));
    puts(shmq_strerror(0));
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "consume") == 0)
        return consume(argv[2]);
    if (argc == 3 && strcmp(argv[1], "append") == 0) {
        append(argv[2]);
    } else if (argc == 3 && strcmp(argv[1], "manage") == 0) {
        manage(argv[2]);
    } else if (argc == 2 && strcmp(argv[1], "syslog") == 0) {
        openlog("legacy", 0, LOG_LOCAL3);
        syslog(LOG_WARNING, "disk %d is full\n", 3);
        closelog();
    } else {
        return 2;
    }
    return 0;
}
