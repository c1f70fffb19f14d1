/* worker QUEUE NAME JOBS: does so many jobs, and hands each result to the collector. It may start before that does. */
#include <errno.h>
#include <shmq.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    if (argc != 4) {
        fprintf(stderr, "usage: worker QUEUE NAME JOBS\n");
        return 2;
    }
    const shmq_options_t small = {.size = 256 << 10};
    shmq_t *q;
    if (shmq_open_or_create(argv[1], argv[2], &small, &q) < 0) {
        fprintf(stderr, "%s\n", shmq_last_error());
        return 1;
    }
    for (long long job = 1; job <= atoll(argv[3]); job++) {
        char text[64];
        const int len = snprintf(text, sizeof text, "%lld squared is %lld", job, job * job);
        const shmq_record_t record = shmq_plain_record(text, (size_t)len);

        /* A result is data: no log level may hide it, and a full queue only makes it wait. */
        int result;
        while ((result = shmq_submit(q, &record, 1, 5000, SHMQ_WILL_RETRY | SHMQ_IGNORE_LEVEL)) == -EAGAIN)
            fprintf(stderr, "%s: still waiting for the collector\n", argv[2]);
        if (result < 0) {
            fprintf(stderr, "%s: %s\n", argv[2], shmq_strerror(result));
            return 1;
        }
    }
    /* The results stay in the queue, so there is no need to wait for the collector. */
    shmq_close(q);
    return 0;
}
