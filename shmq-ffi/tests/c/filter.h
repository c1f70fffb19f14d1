/* A seccomp sandbox for the test's own process. */
#ifndef FILTER_H
#define FILTER_H

#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/syscall.h>

static inline void filter_calls(const int *calls, size_t count, unsigned if_listed, unsigned otherwise)
{
    struct sock_filter steps[32] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))};
    unsigned short len = 1;
    for (size_t at = 0; at < count; at++) {
        steps[len++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (unsigned)calls[at], 0, 1);
        steps[len++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, if_listed);
    }
    steps[len++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, otherwise);
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){len, steps}));
}

#endif
