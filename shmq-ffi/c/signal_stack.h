/* A stack for signal handlers, without which none can run after a thread's own has overflowed. */
#ifndef SHMQ_SIGNAL_STACK_H
#define SHMQ_SIGNAL_STACK_H

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>

/* The program's earlier handlers run there too. The guard is a page of any size. */
enum { SIGNAL_STACK = 128 << 10, STACK_GUARD = 64 << 10 };

static pthread_key_t signal_stack_key;

static void free_signal_stack(void *mapping)
{
    stack_t current;
    if (sigaltstack(NULL, &current) != 0)
        return;
    /* That fails for a thread that exits from within a handler. */
    if (current.ss_sp == (char *)mapping + STACK_GUARD && sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) != 0)
        return;
    munmap(mapping, STACK_GUARD + SIGNAL_STACK);
}

/* Once, before any thread gets a stack. 0 or -errno. */
static inline int prepare_signal_stacks(void) { return -pthread_key_create(&signal_stack_key, free_signal_stack); }

/* Gives this thread a stack until it exits, unless it has one. 0 or -errno. It changes errno. */
static inline int give_signal_stack(void)
{
    stack_t current;
    if (sigaltstack(NULL, &current) != 0)
        return -errno;
    if (!(current.ss_flags & SS_DISABLE))
        return 0;
    char *mapping = pthread_getspecific(signal_stack_key);
    if (!mapping) {
        const int kind = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK;
        mapping = mmap(NULL, STACK_GUARD + SIGNAL_STACK, PROT_READ | PROT_WRITE, kind, -1, 0);
        if (mapping == MAP_FAILED)
            return -errno;
        mprotect(mapping, STACK_GUARD, PROT_NONE);
        pthread_setspecific(signal_stack_key, mapping);
    }
    return sigaltstack(&(stack_t){.ss_sp = mapping + STACK_GUARD, .ss_size = SIGNAL_STACK}, NULL) == 0 ? 0 : -errno;
}

#endif
