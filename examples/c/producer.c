/* Appends a few records to $SHMQ_QUEUE. Try: shmqd --output - -- ./producer TAG */
#define _POSIX_C_SOURCE 200809L
#include <shmq.h>
#include <stdio.h>
#include <time.h>

int main(int argc, char **argv)
{
    shmq_t *q;
    if (shmq_open(NULL, argc > 1 ? argv[1] : NULL, &q) < 0) {
        fprintf(stderr, "%s\n", shmq_last_error());
        return 1;
    }

    int result = shmq_append(q, "hello from C", 12);
    for (int step = 1; step <= 3 && result == 0; step++) {
        nanosleep(&(struct timespec){.tv_nsec = 20 * 1000 * 1000}, NULL);
        result = SHMQ_LOG(q, SHMQ_INFO, "step %d of 3", step);
    }
    const shmq_field_t fields[] = {shmq_text_field("language", "C"), shmq_text_field("library", shmq_version())};
    if (result == 0)
        result = shmq_log_fields(q, SHMQ_NOTICE, "done", 4, fields, 2);

    if (result < 0)
        fprintf(stderr, "cannot append: %s\n", shmq_strerror(result));
    shmq_close(q);
    return result < 0;
}
