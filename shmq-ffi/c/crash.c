/*
 * shmq_catch_crashes. It is in C for the sake of sigsetjmp.
 *
 * One thread at a time makes a record, in static memory. Each step of that is guarded: if it faults, or a timer finds
 * it stuck, the handler is entered again and jumps out of the step. The next goes on with what has been found.
 */
#define _GNU_SOURCE
#include <limits.h>
#include <setjmp.h>
#include <shmq.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "backtrace.h"
#include "own_stack.h"
#include "signal_stack.h"

/* `Crash` in src/crash.rs. */
struct crash {
    int signal, has_address;
    uintptr_t address;
    const char *cause;
    const struct frame *frames;
    size_t count;
};

/* From there too. */
__attribute__((visibility("hidden"))) void shmq_set_catcher(shmq_t *q, void (*set_up_thread)(void));
__attribute__((visibility("hidden"))) void shmq_append_crash(const struct crash *crash);

static const int caught[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};
enum { CAUGHT = sizeof caught / sizeof *caught, STEP_SECONDS = 1, TURN_MS = 5000 };

static struct sigaction previous[CAUGHT];
static int installation_result;
static char program[PATH_MAX];

/* The thread that is making a record, or 0. The rest is that thread's. */
static pid_t recorder;
static volatile sig_atomic_t is_guarded;
static sigjmp_buf way_out;
static struct backtrace trace;
static struct crash crash;
static ucontext_t *crash_context;

/*
 * The thread of the last record, the instruction that faulted, and where its handler's frame is. It is the same crash if
 * that instruction faults again, or if the thread aborts further down that stack, as an earlier handler may.
 */
static pid_t recorded_thread;
static uintptr_t recorded_instruction, recorded_frame;

static pid_t this_thread(void) { return (pid_t)syscall(SYS_gettid); }

/* Has `signal` sent to this thread in a while. Gives the timer, or -1. libc's timer_create may allocate. */
static int start_timer(int signal)
{
    const union {
        struct {
            union sigval value;
            int signal, kind;
            pid_t thread;
        } event;
        struct sigevent whole;
    } request = {{{.sival_ptr = &recorder}, signal, SIGEV_THREAD_ID, this_thread()}};
    int timer;
    if (syscall(SYS_timer_create, CLOCK_MONOTONIC, &request, &timer) != 0)
        return -1;
    syscall(SYS_timer_settime, timer, 0, (const long[]){0, 0, STEP_SECONDS, 0}, NULL);
    return timer;
}

static int is_from_own_timer(const siginfo_t *info) { return info->si_code == SI_TIMER && info->si_value.sival_ptr == &recorder; }

enum step { FRAMES, MODULES, SYMBOLS, APPEND };

/* It is called with all signals blocked, and returns so. */
static void take_guarded(enum step step)
{
    sigset_t unblocked, all;
    sigfillset(&all);
    sigemptyset(&unblocked);
    sigaddset(&unblocked, SIGSEGV);
    sigaddset(&unblocked, SIGBUS);
    sigaddset(&unblocked, crash.signal);
    const volatile int timer = start_timer(crash.signal);
    if (sigsetjmp(way_out, 0) == 0) {
        is_guarded = 1;
        pthread_sigmask(SIG_UNBLOCK, &unblocked, NULL);
        if (step == FRAMES) {
            /* Only a fault of memory at the instruction itself tells of a bad call. */
            const int is_of_memory = crash.has_address && crash.signal == SIGSEGV;
            find_frames(&trace, crash_context, is_of_memory ? (void *)crash.address : &trace);
        } else if (step == MODULES) {
            find_modules(&trace);
        } else if (step == SYMBOLS) {
            find_symbols(&trace);
        } else {
            crash.frames = trace.frames, crash.count = trace.count;
            shmq_append_crash(&crash);
        }
    }
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    is_guarded = 0;
    if (timer >= 0)
        syscall(SYS_timer_delete, timer);
}

/* False if another thread has kept the turn for too long. */
static int take_turn(pid_t thread)
{
    for (int waited = 0; waited < TURN_MS; waited += 10) {
        pid_t nobody = 0;
        if (__atomic_compare_exchange_n(&recorder, &nobody, thread, 0, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
            return 1;
        syscall(SYS_nanosleep, (const long[]){0, 10 * 1000 * 1000}, NULL);
    }
    return 0;
}

static void take_all_steps(void)
{
    mcontext_t registers;
    trace.count = 0;
    if (crash_context)
        registers = crash_context->uc_mcontext;
    take_guarded(FRAMES);
    if (crash_context)
        crash_context->uc_mcontext = registers;
    for (enum step step = MODULES; step <= APPEND; step++)
        take_guarded(step);
}

/*
 * Appends the record of a crash, unless it has one. All signals are blocked. `frame` is an address in the handler's frame,
 * or the highest of all for a caller that will never return.
 */
static void record(struct crash found, ucontext_t *context, uintptr_t frame)
{
    const pid_t thread = this_thread();
    if (!take_turn(thread))
        return;
    uintptr_t instruction = 0;
#ifdef INSTRUCTION
    instruction = context && found.has_address ? (uintptr_t)INSTRUCTION(context) + 1 : 0;
#endif
    const int is_repeated = instruction != 0 && instruction == recorded_instruction;
    const int is_handlers_abort = found.signal == SIGABRT && frame < __atomic_load_n(&recorded_frame, __ATOMIC_RELAXED);
    if (thread != recorded_thread || !(is_repeated || is_handlers_abort)) {
        crash = found, crash_context = context;
        call_on_own_stack(take_all_steps);
        recorded_thread = thread, recorded_instruction = instruction;
        __atomic_store_n(&recorded_frame, frame, __ATOMIC_RELAXED);
    }
    __atomic_store_n(&recorder, 0, __ATOMIC_RELEASE);
}

static void set_default_action(int signal) { sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL); }

/* Has the default action taken once the handler has returned, so that a core dump shows the fault itself. */
static void raise_again(int signal, siginfo_t *info)
{
    set_default_action(signal);
    if (syscall(SYS_rt_tgsigqueueinfo, getpid(), this_thread(), signal, info) != 0)
        raise(signal);
}

/* Calls a handler as the kernel would have. */
static void call(const struct sigaction *action, int signal, siginfo_t *info, ucontext_t *context)
{
    if (action->sa_flags & SA_RESETHAND)
        set_default_action(signal);
    sigset_t blocked = action->sa_mask;
    /* The kernel's mask is shorter than libc's, so its other bytes are not read. */
    for (int other = 1; other < NSIG; other++) {
        if (sigismember(&context->uc_sigmask, other) == 1 || (other == signal && !(action->sa_flags & SA_NODEFER)))
            sigaddset(&blocked, other);
    }
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    if (action->sa_flags & SA_SIGINFO)
        action->sa_sigaction(signal, info, context);
    else
        action->sa_handler(signal);
    __atomic_store_n(&recorded_frame, 0, __ATOMIC_RELAXED);
}

static void on_crash(int signal, siginfo_t *info, void *context)
{
    if (is_guarded && __atomic_load_n(&recorder, __ATOMIC_RELAXED) == this_thread())
        siglongjmp(way_out, 1);
    const struct sigaction *action = previous;
    while (caught[action - previous] != signal)
        action++;
    /* The kernel lets no fault be ignored. */
    const int is_fault = info->si_code > 0;
    if (is_from_own_timer(info) || (action->sa_handler == SIG_IGN && !is_fault))
        return;
    const int callers_errno = errno;
    const int has_address = is_fault && info->si_code != SI_KERNEL;
    record((struct crash){signal, has_address, (uintptr_t)info->si_addr, NULL, NULL, 0}, context, (uintptr_t)context);
    errno = callers_errno;
    if (action->sa_handler == SIG_DFL || action->sa_handler == SIG_IGN)
        raise_again(signal, info);
    else
        call(action, signal, info, context);
}

/* The thread that was making a record does not exist in a child. */
static void after_fork_in_child(void) { recorder = 0, is_guarded = 0; }

static void install(void)
{
    if ((installation_result = prepare_signal_stacks()) != 0)
        return;
    if (readlink("/proc/self/exe", program, sizeof program - 1) <= 0)
        strncpy(program, program_invocation_name, sizeof program - 1);
    trace.program = program;
    pthread_atfork(NULL, NULL, after_fork_in_child);
    /* An unwinder may allocate when it is first used. */
    find_frames(&trace, NULL, NULL);
    for (int at = 0; at < CAUGHT; at++) {
        sigaction(caught[at], NULL, &previous[at]);
        struct sigaction action = {.sa_sigaction = on_crash, .sa_flags = SA_SIGINFO | SA_ONSTACK};
        action.sa_flags |= previous[at].sa_handler == SIG_IGN ? SA_RESTART : previous[at].sa_flags & SA_RESTART;
        sigfillset(&action.sa_mask);
        sigaction(caught[at], &action, NULL);
    }
}

static void set_up_thread(void) { give_signal_stack(); }

int shmq_catch_crashes(shmq_t *q)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (!q)
        return -EINVAL;
    const int callers_errno = errno;
    pthread_once(&once, install);
    int result = installation_result;
    if (result == 0) {
        shmq_set_catcher(q, set_up_thread);
        result = give_signal_stack();
    }
    errno = callers_errno;
    return result;
}

void shmq_log_termination(const char *cause)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    const int callers_errno = errno;
    record((struct crash){.signal = SIGABRT, .cause = cause}, NULL, UINTPTR_MAX);
    errno = callers_errno;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void shmq_keep_loaded(const void *address)
{
    const int callers_errno = errno;
    /* A reference to dlopen would draw a warning from each static link. */
    void *(*load)(const char *, int);
    *(void **)&load = dlsym(RTLD_DEFAULT, "dlopen");
    Dl_info found;
    /* It fails for the program itself, which stays anyway. */
    if (!load || !dladdr(address, &found) || !load(found.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE))
        dlerror();
    errno = callers_errno;
}
