/*
 * collector QUEUE: prints the workers' results, until SIGTERM finds the queue empty.
 *
 * A result leaves the queue only once it has been printed. So a kill loses none, but those in hand come again.
 */
#define _GNU_SOURCE
#include <shmq.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>

static int checked(int result)
{
    if (result < 0) {
        fprintf(stderr, "collector: %s\n", shmq_strerror(result));
        exit(1);
    }
    return result;
}

static void die(const char *attempt)
{
    perror(attempt);
    exit(1);
}

/* Prints one batch, and returns how many results it had. */
static int collect(shmq_consumer_t *c)
{
    const int count = checked(shmq_consumer_take(c, 50));
    const shmq_entry_t *entry;
    while (checked(shmq_consumer_next(c, &entry)) == 1) {
        if (entry->kind == SHMQ_RECORD)
            printf("%.*s: %.*s\n", (int)entry->tag_len, entry->tag, (int)entry->message_len, entry->message);
        else
            fprintf(stderr, "collector: %llu results are missing\n", (unsigned long long)entry->lost);
    }
    if (fflush(stdout) != 0)
        die("collector: cannot print");
    checked(shmq_consumer_ack(c, (size_t)count));
    return count;
}

static void watch(int epoll, int descriptor)
{
    struct epoll_event event = {.events = EPOLLIN, .data.fd = descriptor};
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, descriptor, &event) != 0)
        die("collector: epoll");
}

int main(int argc, char **argv)
{
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGTERM);
    sigprocmask(SIG_BLOCK, &stop, NULL);

    shmq_consumer_t *c;
    if (shmq_consumer_open(argc > 1 ? argv[1] : NULL, &c) < 0) {
        fprintf(stderr, "%s\n", shmq_last_error());
        return 1;
    }
    const int epoll = epoll_create1(EPOLL_CLOEXEC), signals = signalfd(-1, &stop, SFD_CLOEXEC);
    watch(epoll, checked(shmq_consumer_fd(c)));
    watch(epoll, signals);

    struct epoll_event event = {.data.fd = -1};
    while (event.data.fd != signals) {
        if (epoll_wait(epoll, &event, 1, -1) == 1)
            collect(c);
    }
    while (collect(c) > 0)
        continue;
    shmq_consumer_close(c);
    return 0;
}
