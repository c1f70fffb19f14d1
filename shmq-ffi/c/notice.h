/* A line on the host's stderr, if that can do it no harm. */
#ifndef SHMQ_NOTICE_H
#define SHMQ_NOTICE_H

#include <poll.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static struct stat first_stderr;
static int has_stderr;

static inline int is_same_file(const struct stat *one, const struct stat *other)
{
    return one->st_dev == other->st_dev && one->st_ino == other->st_ino;
}

/* Call it before the host runs. A socket that is stdin too leads to a client, as under inetd. */
static inline void remember_stderr(void)
{
    struct stat input;
    if (fstat(STDERR_FILENO, &first_stderr) != 0)
        return;
    const int is_stdin_too = fstat(STDIN_FILENO, &input) == 0 && is_same_file(&input, &first_stderr);
    has_stderr = !(S_ISSOCK(first_stderr.st_mode) && is_stdin_too);
}

/* It neither waits nor raises a signal, and leaves alone whatever else the host has opened as descriptor 2. */
static inline void write_notice(const struct iovec *pieces, int count)
{
    struct stat now;
    struct pollfd room = {.fd = STDERR_FILENO, .events = POLLOUT};
    if (!has_stderr || fstat(STDERR_FILENO, &now) != 0 || !is_same_file(&now, &first_stderr))
        return;
    if (poll(&room, 1, 0) != 1 || room.revents != POLLOUT)
        return;
    sigset_t blocked, before, pending, ours;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGPIPE);
    sigaddset(&blocked, SIGXFSZ);
    sigaddset(&blocked, SIGTTOU);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
    sigpending(&pending);
    if (writev(STDERR_FILENO, pieces, count) < 0 && (errno == EPIPE || errno == EFBIG)) {
        const int raised = errno == EPIPE ? SIGPIPE : SIGXFSZ;
        sigemptyset(&ours);
        sigaddset(&ours, raised);
        if (!sigismember(&pending, raised))
            sigtimedwait(&ours, NULL, &(struct timespec){0, 0});
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

#endif
