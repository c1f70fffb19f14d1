/* Leaving a signal stack that the program has made for smaller work than unwinding. */
#ifndef SHMQ_OWN_STACK_H
#define SHMQ_OWN_STACK_H

#include <signal.h>
#include <stddef.h>

/* Calls `work` with the stack pointer at `top`. An unwinder finds its way back through the frame pointer. */
#if defined __x86_64__ || defined __i386__ || defined __aarch64__
__attribute__((visibility("hidden"))) void shmq_call_on_stack(void (*work)(void), void *top);
__asm__(".pushsection .text.shmq_call_on_stack, \"ax\", %progbits\n"
        ".balign 16\n"
        ".globl shmq_call_on_stack\n"
        ".hidden shmq_call_on_stack\n"
        ".type shmq_call_on_stack, %function\n"
        "shmq_call_on_stack:\n"
        ".cfi_startproc\n"
#ifdef __x86_64__
        "push %rbp\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset %rbp, -16\n"
        "mov %rsp, %rbp\n"
        ".cfi_def_cfa_register %rbp\n"
        "mov %rsi, %rsp\n"
        "call *%rdi\n"
        "leave\n"
        ".cfi_def_cfa %rsp, 8\n"
#elif defined __i386__
        "push %ebp\n"
        ".cfi_def_cfa_offset 8\n"
        ".cfi_offset %ebp, -8\n"
        "mov %esp, %ebp\n"
        ".cfi_def_cfa_register %ebp\n"
        "mov 12(%ebp), %esp\n"
        "call *8(%ebp)\n"
        "leave\n"
        ".cfi_def_cfa %esp, 4\n"
#else
        "stp x29, x30, [sp, -16]!\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset x29, -16\n"
        ".cfi_offset x30, -8\n"
        "mov x29, sp\n"
        ".cfi_def_cfa_register x29\n"
        "mov sp, x1\n"
        "blr x0\n"
        "mov sp, x29\n"
        "ldp x29, x30, [sp], 16\n"
        ".cfi_def_cfa sp, 0\n"
#endif
        "ret\n"
        ".cfi_endproc\n"
        ".size shmq_call_on_stack, . - shmq_call_on_stack\n"
        ".popsection\n");
#else
static inline void shmq_call_on_stack(void (*work)(void), void *top) { (void)top, work(); }
#endif

static void (*work_on_own_stack)(void);

/* The kernel would take the signal stack for free now, and put a further signal's frame over the first one's. */
static void work_without_signal_stack(void)
{
    stack_t before;
    const int is_disabled = sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, &before) == 0;
    work_on_own_stack();
    if (is_disabled)
        sigaltstack(&before, NULL);
}

/* For one thread at a time, with signals blocked. */
static inline void call_on_own_stack(void (*work)(void))
{
    static _Alignas(16) char stack[128 << 10];
    work_on_own_stack = work;
    shmq_call_on_stack(work_without_signal_stack, stack + sizeof stack);
}

#endif
