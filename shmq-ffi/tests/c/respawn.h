/* A master whose workers crash and are replaced, while another process checks every record. */
#ifndef RESPAWN_H
#define RESPAWN_H

#include "fixture.h"
#include <stdatomic.h>
#include <sys/mman.h>

struct worker {
    atomic_int pid, uid, accepted;
    int received;
};

struct plan {
    int workers;
    void (*in_master)(void); /* Once the queue is open. */
    void (*in_worker)(void); /* Before the first append. */
    int kills_at_birth;      /* Whether a kill may come before that append has returned. */
};

static inline void check_workers(struct worker *workers, int count)
{
    EXPECT("ready");
    /* An empty record ends the run. */
    for (const shmq_entry_t *entry = next_record(); entry->message_len != 0; entry = next_record()) {
        const struct numbered record = numbers_of(entry);
        struct worker *worker = &workers[record.writer];
        CHECK(entry->pid == (uint32_t)worker->pid && entry->uid == (uint32_t)worker->uid);
        SAME(record.number, worker->received++);
    }
    /* An append that a kill cut short is delivered whole or not at all. */
    for (int at = 0; at < count; at++)
        CHECK(workers[at].received == workers[at].accepted || workers[at].received == workers[at].accepted + 1);
    EXPECT_END();
}

/* Of each three workers, one exits without closing, one kills itself, and the master kills one. */
static inline void work(shmq_t *q, struct worker *self, int index)
{
    self->pid = getpid();
    self->uid = (int)geteuid();
    for (struct numbered record = {index, 0}; record.number <= index % 50 || index % 3 == 2; record.number++) {
        OK(shmq_append_wait(q, &record, sizeof record, PATIENCE_MS));
        self->accepted++;
        if (record.number == 200)
            pause();
    }
    if (index % 3 == 1)
        raise(SIGKILL);
    _exit(0);
}

static inline void respawn(struct plan plan)
{
    enum { AT_ONCE = 4 };
    struct worker *workers =
        mmap(NULL, (size_t)plan.workers * sizeof *workers, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    create_queue(MiB);
    const pid_t checker = spawn();
    if (checker == 0) {
        check_workers(workers, plan.workers);
        _exit(0);
    }
    static shmq_t *q;
    OK(shmq_open(NULL, "master", &q));
    /* The checker has the queue open once it has acknowledged something. */
    OK(shmq_append(q, "ready", 5));
    OK(shmq_flush(q, PATIENCE_MS));
    if (plan.in_master)
        plan.in_master();
    pid_t running[AT_ONCE];
    for (int index = 0; index < plan.workers + AT_ONCE; index++) {
        if (index >= AT_ONCE)
            SAME(await(running[index % AT_ONCE]), (index - AT_ONCE) % 3 ? SIGKILL : 0);
        if (index >= plan.workers)
            continue;
        const pid_t child = running[index % AT_ONCE] = spawn();
        if (child == 0) {
            if (plan.in_worker)
                plan.in_worker();
            work(q, &workers[index], index);
        }
        if (index % 3 == 2) {
            while (workers[index].accepted == 0 && !(plan.kills_at_birth && index % 2))
                SAME(usleep(20) || waitpid(child, NULL, WNOHANG), 0);
            OK(kill(child, SIGKILL));
        }
    }
    expect_free_lanes(q, LANES - 1);
    OK(shmq_append_wait(q, NULL, 0, PATIENCE_MS));
    OK(await(checker));
}

#endif
