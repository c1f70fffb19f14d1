/* prefork QUEUE [catch]: a server whose workers each serve a request. The last of them faults, once a line has come on
 * stdin. It prints that worker's pid, and then its wait status.
 *
 * prefork QUEUE linger: exits with 3, but closes the queue first and then waits for such a line. */
#include <shmq.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { WORKERS = 3 };

static int *volatile nowhere;

static shmq_t *q;

/* It runs after the library's own exit handler. */
static void close_and_linger(void)
{
    shmq_close(q);
    getchar();
}

int main(int argc, char **argv)
{
    if (argc > 2 && strcmp(argv[2], "linger") == 0)
        return atexit(close_and_linger) || shmq_open(argv[1], "web", &q) || shmq_append(q, "bye", 3) ? 1 : 3;
    if (argc < 2 || shmq_open(argv[1], "web", &q) < 0 || (argc > 2 && shmq_catch_crashes(q) < 0))
        return 1;
    int status = 0;
    for (int worker = 1; worker <= WORKERS; worker++) {
        const pid_t child = fork();
        if (child == 0) {
            SHMQ_LOG(q, SHMQ_INFO, "request %d", worker);
            if (worker == WORKERS)
                *nowhere = getchar();
            return 0;
        }
        if (worker == WORKERS)
            dprintf(1, "%d\n", child);
        waitpid(child, &status, 0);
    }
    dprintf(1, "%d\n", status);
    return 0;
}
