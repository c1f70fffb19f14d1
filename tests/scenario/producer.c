/* c-producer QUEUE TAG: does what each line of stdin asks for, and answers with a number.
 * It is built against every release too, so it may use only the calls of the first.
 *
 *   say TEXT      appends TEXT; answers 1 if it was accepted
 *   flood         appends the next of "TAG 0", "TAG 1" and so on until one is refused; answers how many there have been
 *   stream FILE   appends those for ever, waiting for room, and adds a byte to FILE for each that is accepted
 *   threads N     N threads, all alive at once, each append their own id; answers how many were accepted
 *   fork TEXT     a child appends TEXT and exits; answers 1 if it was accepted
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <shmq.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static shmq_t *q;
static const char *tag;
static long numbered;
static pthread_barrier_t all_have_appended;
static atomic_long accepted_from_threads;

static void require(int holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "c-producer: cannot %s. %s\n", what, shmq_last_error());
        exit(1);
    }
}

static long say(const char *text)
{
    return shmq_append(q, text, strlen(text)) == 0;
}

static long flood(void)
{
    while (shmq_logf(q, SHMQ_INFO, "%s %ld", tag, numbered) == 0)
        numbered++;
    return numbered;
}

static _Noreturn void stream(const char *path)
{
    const int tally = open(path, O_WRONLY | O_APPEND);
    for (;;) {
        char text[100];
        const int len = snprintf(text, sizeof text, "%s %ld", tag, numbered++);
        require(shmq_append_wait(q, text, (size_t)len, -1) == 0, "append");
        require(write(tally, "+", 1) == 1, "write the tally");
        /* The pause keeps the log small enough to check. */
        if (numbered % 128 == 0)
            usleep(5000);
    }
}

static void *append_own_id(void *unused)
{
    /* Ready-made, for a released consumer to show. */
    char id[16];
    accepted_from_threads += shmq_append(q, id, (size_t)sprintf(id, "%d", gettid())) == 0;
    pthread_barrier_wait(&all_have_appended);
    return unused;
}

static long threads(unsigned count)
{
    pthread_t started[count];
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 256 << 10);
    pthread_barrier_init(&all_have_appended, NULL, count);
    accepted_from_threads = 0;
    for (unsigned at = 0; at < count; at++)
        require(pthread_create(&started[at], &small, append_own_id, NULL) == 0, "start a thread");
    for (unsigned at = 0; at < count; at++)
        pthread_join(started[at], NULL);
    pthread_barrier_destroy(&all_have_appended);
    return accepted_from_threads;
}

static long say_in_child(const char *text)
{
    int status;
    const pid_t child = fork();
    if (child == 0)
        _exit(!say(text));
    require(child > 0 && waitpid(child, &status, 0) == child, "fork");
    return status == 0;
}

static long answer(const char *request)
{
    if (strncmp(request, "say ", 4) == 0)
        return say(request + 4);
    if (strncmp(request, "stream ", 7) == 0)
        stream(request + 7);
    if (strncmp(request, "threads ", 8) == 0)
        return threads((unsigned)atoi(request + 8));
    if (strncmp(request, "fork ", 5) == 0)
        return say_in_child(request + 5);
    require(strcmp(request, "flood") == 0, "understand the request");
    return flood();
}

int main(int argc, char **argv)
{
    char line[4096];

    require(argc == 3, "run without a queue and a tag");
    tag = argv[2];
    require(shmq_open(argv[1], tag, &q) == 0, "open the queue");
    while (fgets(line, sizeof line, stdin)) {
        line[strcspn(line, "\n")] = '\0';
        printf("%ld\n", answer(line));
        fflush(stdout);
    }
    shmq_close(q);
    return 0;
}
