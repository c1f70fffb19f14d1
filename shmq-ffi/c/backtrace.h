/*
 * A thread's frames, in three steps that each add to what the one before has found. None allocates. Any may fault on a
 * damaged stack, or wait for one of the loader's locks.
 */
#ifndef SHMQ_BACKTRACE_H
#define SHMQ_BACKTRACE_H

#include <dlfcn.h>
#include <link.h>
#include <stdint.h>
#include <ucontext.h>
#include <unwind.h>

enum { MAX_FRAMES = 64 };

/* `Frame` in src/crash.rs. */
struct frame {
    /* Within the instruction that has faulted or made the call. With a module, as addr2line takes it. */
    uintptr_t address;
    const char *module, *symbol;
    uintptr_t offset_in_symbol;
};

struct backtrace {
    /* As they are in memory. */
    uintptr_t addresses[MAX_FRAMES];
    struct frame frames[MAX_FRAMES];
    size_t count;
    /* Frames are left out up to the one that a signal has interrupted. */
    int is_in_handler;
    /* Whether that one is noted already. */
    int has_interrupted_frame;
    /* The path of the program, which the loader does not know. */
    const char *program;
};

#if defined __x86_64__
#define INSTRUCTION(context) ((context)->uc_mcontext.gregs[REG_RIP])
#define STACK_POINTER(context) ((context)->uc_mcontext.gregs[REG_RSP])
#elif defined __i386__
#define INSTRUCTION(context) ((context)->uc_mcontext.gregs[REG_EIP])
#define STACK_POINTER(context) ((context)->uc_mcontext.gregs[REG_ESP])
#elif defined __aarch64__
#define INSTRUCTION(context) ((context)->uc_mcontext.pc)
#endif

static inline void add_frame(struct backtrace *trace, uintptr_t address)
{
    trace->addresses[trace->count] = address;
    trace->frames[trace->count] = (struct frame){.address = address};
    /* A fault in a later step finds whole frames only. */
    __atomic_store_n(&trace->count, trace->count + 1, __ATOMIC_RELEASE);
}

static _Unwind_Reason_Code visit_frame(struct _Unwind_Context *context, void *data)
{
    struct backtrace *trace = data;
    int is_interrupted = 0;
    const uintptr_t next = _Unwind_GetIPInfo(context, &is_interrupted);
    if (trace->is_in_handler) {
        trace->is_in_handler = !is_interrupted;
        if (!is_interrupted || trace->has_interrupted_frame)
            return _URC_NO_REASON;
    }
    /* A return address belongs to the line after the call. */
    if (next != 0)
        add_frame(trace, is_interrupted ? next : next - 1);
    return trace->count < MAX_FRAMES ? _URC_NO_REASON : _URC_END_OF_STACK;
}

/*
 * The first step. `context` is a signal's, or NULL for the caller's own frames. After a call of a bad address the
 * step changes it to the caller's, since no unwinder finds its way from there.
 */
static inline void find_frames(struct backtrace *trace, ucontext_t *context, const void *fault)
{
    trace->is_in_handler = context != NULL;
    trace->has_interrupted_frame = 0;
#ifdef INSTRUCTION
    if (context) {
        add_frame(trace, (uintptr_t)INSTRUCTION(context));
        trace->has_interrupted_frame = trace->addresses[0] != (uintptr_t)fault;
    }
    if (context && !trace->has_interrupted_frame) {
#ifdef STACK_POINTER
        INSTRUCTION(context) = *(greg_t *)STACK_POINTER(context) - 1;
        STACK_POINTER(context) += sizeof(greg_t);
#else
        INSTRUCTION(context) = context->uc_mcontext.regs[30] - 4;
#endif
    }
#else
    (void)fault;
#endif
    _Unwind_Backtrace(visit_frame, trace);
}

static int visit_module(struct dl_phdr_info *module, size_t size, void *data)
{
    (void)size;
    struct backtrace *trace = data;
    for (const ElfW(Phdr) *segment = module->dlpi_phdr; segment < module->dlpi_phdr + module->dlpi_phnum; segment++) {
        for (size_t at = 0; at < trace->count && segment->p_type == PT_LOAD; at++) {
            const uintptr_t offset = trace->addresses[at] - module->dlpi_addr;
            if (offset - segment->p_vaddr < segment->p_memsz)
                trace->frames[at] = (struct frame){offset, *module->dlpi_name ? module->dlpi_name : trace->program, NULL, 0};
        }
    }
    return 0;
}

static inline void find_modules(struct backtrace *trace) { dl_iterate_phdr(visit_module, trace); }

/* The loader knows only exported symbols. Any others would have to be read from files. */
static inline void find_symbols(struct backtrace *trace)
{
    for (size_t at = 0; at < trace->count; at++) {
        Dl_info found;
        if (dladdr((void *)trace->addresses[at], &found) && found.dli_sname && found.dli_saddr) {
            trace->frames[at].offset_in_symbol = trace->addresses[at] - (uintptr_t)found.dli_saddr;
            trace->frames[at].symbol = found.dli_sname;
        }
    }
}

#endif
