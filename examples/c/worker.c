/* Logs to $SHMQ_QUEUE at two levels, and is killed in the middle of a job. */
#define _POSIX_C_SOURCE 200809L
#include <shmq.h>
#include <signal.h>
#include <stdio.h>

int main(void)
{
    shmq_t *q;
    if (shmq_open(NULL, "worker", &q) < 0) {
        fprintf(stderr, "%s\n", shmq_last_error());
        return 1;
    }
    SHMQ_LOG(q, SHMQ_INFO, "job %d begins", 42);
    SHMQ_LOG(q, SHMQ_DEBUG, "the image has %d x %d pixels", 90000, 90000);
    SHMQ_LOG(q, SHMQ_DEBUG, "allocating %.1f GiB", 90000.0 * 90000 * 4 / (1 << 30));
    return raise(SIGKILL); /* as the kernel does when memory runs out */
}
