/* shmq_catch_crashes. */
#include "fixture.h"
#include <fcntl.h>
#include <link.h>
#include <malloc.h>
#include <setjmp.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/resource.h>

static shmq_t *q;
static int *volatile nowhere;
static char text[16384];

/* Runs `crash` in a child that catches crashes, and gives its wait status. */
static int run(void (*crash)(void))
{
    const pid_t child = spawn();
    if (child == 0) {
        OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
        /* glibc says why it aborts. */
        CHECK(dup2(open("/dev/null", O_WRONLY), 2) == 2);
        alarm(PATIENCE_MS / 1000);
        OK(shmq_catch_crashes(q));
        crash();
        _exit(0);
    }
    return await(child) & ~0x80;
}

/* The last entry must be the only record of a crash, by this signal. Its message is left in `text`. */
static void expect_crash(const char *signal)
{
    const shmq_entry_t *entry;
    do
        CHECK(entry = next_within(0));
    while (entry->level != SHMQ_CRIT);
    expect_field(entry, 0, "event", "crash");
    expect_field(entry, 1, "signal", signal);
    snprintf(text, sizeof text, "%.*s", (int)entry->message_len, entry->message);
    EXPECT_END();
}

/* What addr2line makes of a frame in `text`, as `function file:line`. */
static const char *source_of(int frame)
{
    static char source[4096];
    char start[16], module[2048], command[4096], function[256], place[2048];
    unsigned long long offset;
    snprintf(start, sizeof start, "\n#%d ", frame);
    CHECK(strstr(text, start));
    SAME(sscanf(strstr(text, start) + strlen(start), "%2047[^+]+%llx", module, &offset), 2);
    snprintf(command, sizeof command, "${ADDR2LINE:-addr2line} -fse '%s' %#llx", module, offset);
    FILE *answer = popen(command, "r");
    SAME(fscanf(answer, "%255s %2047s", function, place), 2);
    pclose(answer);
    snprintf(source, sizeof source, "%s %s", function, place);
    return source;
}

static void expect_source(int frame, const char *function, int line)
{
    char wanted[256];
    snprintf(wanted, sizeof wanted, "%s crash.c:%d", function, line);
    const char *found = source_of(frame);
    SAME_TEXT(found, strlen(found), wanted);
}

enum { FAULT_LINE = __LINE__ + 1, CALL_LINE };
__attribute__((noinline)) static void fault(void) { nowhere[4] = 1; }
static void call_fault(void) { fault();
    _exit(1);
}

static void a_fault_is_one_record_whose_frames_lead_to_source_lines(void)
{
    q = open_new(MiB);
    SAME(shmq_catch_crashes(NULL), -EINVAL);
    SAME(run(call_fault), SIGSEGV);
    expect_crash("SIGSEGV");
    SAME_TEXT(text, strcspn(text, "\n"), "crashed with SIGSEGV at address 0x10");
    expect_source(0, "fault", FAULT_LINE);
    expect_source(1, "call_fault", CALL_LINE);
}

static void (*volatile no_function)(void);
enum { BAD_CALL_LINE = __LINE__ + 1 };
static void call_null(void) { no_function();
    _exit(1);
}

static void a_call_of_null_shows_its_caller(void)
{
    q = open_new(MiB);
    SAME(run(call_null), SIGSEGV);
    expect_crash("SIGSEGV");
    CHECK(strstr(text, "\n#0 0x0\n"));
    expect_source(1, "call_null", BAD_CALL_LINE);
}

static int raised;
static void raise_it(void) { raise(raised); }

static void each_signal_is_recorded_and_then_ends_the_process(void)
{
    q = open_new(MiB);
    const int signals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};
    const char *names[] = {"SIGSEGV", "SIGBUS", "SIGILL", "SIGFPE", "SIGABRT", "SIGTRAP"};
    for (size_t at = 0; at < COUNT(signals); at++) {
        raised = signals[at];
        SAME(run(raise_it), raised);
        expect_crash(names[at]);
        CHECK(!strstr(text, "address"));
    }
}

static void *run_in_thread(void *work)
{
    (*(void (**)(void))work)();
    return NULL;
}

static void in_thread(void (*work)(void))
{
    pthread_t thread;
    OK(pthread_create(&thread, NULL, run_in_thread, &work));
    pthread_join(thread, NULL);
}

__attribute__((noinline)) static int recurse(volatile char *outer)
{
    volatile char own[512];
    own[0] = *outer;
    return nowhere ? 0 : recurse(own) + own[0];
}

static void overflow(void) { recurse(""); }
static void log_and_overflow(void) { shmq_append(q, "deep", 4), overflow(); }
static void overflow_in_thread(void) { in_thread(log_and_overflow); }
static void fault_in_thread(void) { in_thread(fault); }

static void a_stack_overflow_and_a_thread_that_has_never_logged_are_recorded(void)
{
    q = open_new(MiB);
    OK(setrlimit(RLIMIT_STACK, &(struct rlimit){MiB, MiB}));
    void (*const crashes[])(void) = {overflow, overflow_in_thread, fault_in_thread};
    for (size_t at = 0; at < COUNT(crashes); at++) {
        SAME(run(crashes[at]), SIGSEGV);
        expect_crash("SIGSEGV");
        CHECK(strstr(source_of(1), at == 2 ? "run_in_thread" : "recurse"));
    }
}

/* malloc follows a freed block's link with its lock held. */
static void fault_in_malloc(void)
{
    void **volatile freed = malloc(4096);
    void *volatile next = malloc(4096);
    free(freed);
    ((void *volatile *)freed)[1] = NULL;
    next = malloc(8192);
    _exit(next != NULL);
}

/* With one arena, and so many keys that a thread's first use of a later one allocates. */
static void fault_in_threads_malloc(void) { mallopt(M_ARENA_MAX, 1), in_thread(fault_in_malloc); }

static void a_fault_inside_malloc_is_recorded(void)
{
    pthread_key_t key;
    for (int keys = 0; keys < 40; keys++)
        OK(pthread_key_create(&key, NULL));
    q = open_new(MiB);
    SAME(run(fault_in_threads_malloc), SIGSEGV);
    expect_crash("SIGSEGV");
    CHECK(strstr(text, "malloc") || strstr(source_of(1), "malloc"));
}

static void fault_in_append(void)
{
    shmq_append(q, "whole", 5);
    shmq_append(q, mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 100);
}

static void a_fault_inside_an_append_is_recorded_after_the_last_whole_record(void)
{
    q = open_new(MiB);
    SAME(run(fault_in_append), SIGSEGV);
    EXPECT("whole");
    expect_crash("SIGSEGV");
}

static void fill(void)
{
    while (shmq_append(q, text, 100) == 0) {}
}

static void fill_and_fault(void)
{
    for (int threads = 0; threads < 8; threads++)
        in_thread(fill);
    fill();
    fault();
}

static void a_full_queue_still_takes_the_record(void)
{
    q = open_new(MiB);
    SAME(run(fill_and_fault), SIGSEGV);
    expect_crash("SIGSEGV");
    expect_source(0, "fault", FAULT_LINE);
}

static void a_small_record_limit_costs_the_outer_frames(void)
{
    OK(shmq_create(NULL, &(shmq_options_t){.size = MiB, .max_record = 1024}));
    OK(shmq_open(NULL, "test", &q));
    OK(setrlimit(RLIMIT_STACK, &(struct rlimit){MiB, MiB}));
    SAME(run(overflow), SIGSEGV);
    expect_crash("SIGSEGV");
    CHECK(strstr(text, "\n#1 ") && !strstr(text, "\n#63 "));
}

static int hold_loader(struct dl_phdr_info *module, size_t size, void *has_lock)
{
    (void)module, (void)size;
    __atomic_store_n((int *)has_lock, 1, __ATOMIC_RELEASE);
    return pause();
}

static void *block_loader(void *has_lock) { return dl_iterate_phdr(hold_loader, has_lock), NULL; }

static void fault_while_the_loader_is_stuck(void)
{
    static int has_lock;
    pthread_t thread;
    OK(pthread_create(&thread, NULL, block_loader, &has_lock));
    while (!__atomic_load_n(&has_lock, __ATOMIC_ACQUIRE))
        sched_yield();
    fault();
}

static void smash_stack(void)
{
    volatile char *frame = __builtin_frame_address(0);
    for (int at = 0; at < 256; at++)
        frame[at] = 0x41;
    fault();
}

static void neither_a_held_lock_nor_a_smashed_stack_keeps_the_record_back(void)
{
    q = open_new(MiB);
    SAME(run(fault_while_the_loader_is_stuck), SIGSEGV);
    expect_crash("SIGSEGV");
    CHECK(strstr(text, "\n#0 "));
    SAME(run(smash_stack), SIGSEGV);
    expect_crash("SIGSEGV");
    expect_source(0, "fault", FAULT_LINE);
}

static sigjmp_buf recovery;
static void exit_with_address(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)context;
    /* As a call of _exit, it would be bound lazily, which takes much stack. */
    static void (*const volatile end)(int) = _exit;
    end((int)(long)info->si_addr);
}

static void abort_now(int signal) { (void)signal, abort(); }
static void do_nothing(int signal) { (void)signal; }
static void raise_again(int signal) { raise(signal); }
static void recover(int signal) { (void)signal, siglongjmp(recovery, 1); }

static void fault_and_recover(void)
{
    if (sigsetjmp(recovery, 1) == 0)
        fault();
}

static void the_previous_handler_runs_afterwards(void)
{
    q = open_new(MiB);
    const struct {
        struct sigaction action;
        int status;
    } cases[] = {
        {{.sa_sigaction = exit_with_address, .sa_flags = SA_SIGINFO}, 16 << 8},
        {{.sa_handler = abort_now}, SIGABRT},
        {{.sa_handler = do_nothing, .sa_flags = (int)SA_RESETHAND}, SIGSEGV},
        {{.sa_handler = raise_again, .sa_flags = (int)SA_RESETHAND}, SIGSEGV},
        {{.sa_handler = recover}, 0},
        {{.sa_handler = SIG_IGN}, SIGSEGV},
    };
    for (size_t at = 0; at < COUNT(cases); at++) {
        OK(sigaction(SIGSEGV, &cases[at].action, NULL));
        SAME(run(fault_and_recover), cases[at].status);
        expect_crash("SIGSEGV");
    }
    raised = SIGSEGV;
    SAME(run(raise_it), 0);
    EXPECT_END();
}

static void recover_and_abort(void) { fault_and_recover(), abort(); }

static void an_abort_after_a_fault_that_was_survived_is_a_crash_of_its_own(void)
{
    q = open_new(MiB);
    signal(SIGSEGV, recover);
    SAME(run(recover_and_abort), SIGABRT);
    expect_field(next_record(), 1, "signal", "SIGSEGV");
    expect_crash("SIGABRT");
}

/* With little more room than the kernel needs, above a guard page. */
static void fault_on_small_signal_stack(void)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE), size = (size_t)MINSIGSTKSZ + 2048;
    char *const mapping = mmap(NULL, page + size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(mprotect(mapping, page, PROT_NONE));
    const size_t least = getauxval(AT_MINSIGSTKSZ) ? getauxval(AT_MINSIGSTKSZ) + 2048 : size;
    OK(sigaltstack(&(stack_t){.ss_sp = mapping + page, .ss_size = least < size ? least : size}, NULL));
    smash_stack();
}

static void a_small_signal_stack_of_the_programs_is_enough(void)
{
    q = open_new(MiB);
    OK(sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = exit_with_address, .sa_flags = SA_SIGINFO}, NULL));
    SAME(run(fault_on_small_signal_stack), 16 << 8);
    expect_crash("SIGSEGV");
    expect_source(0, "fault", FAULT_LINE);
}

static void close_and_fault(void) { shmq_close(q), fault(); }

static void *fault_together(void *barrier) { return pthread_barrier_wait(barrier), fault(), NULL; }

static void fault_in_many_threads(void)
{
    pthread_barrier_t barrier;
    pthread_t thread;
    OK(pthread_barrier_init(&barrier, NULL, 8));
    for (int threads = 1; threads < 8; threads++)
        OK(pthread_create(&thread, NULL, fault_together, &barrier));
    fault_together(&barrier);
}

static void a_closed_handle_gets_no_record_and_racing_threads_one_at_least(void)
{
    q = open_new(MiB);
    SAME(run(close_and_fault), SIGSEGV);
    EXPECT_END();
    SAME(run(fault_in_many_threads), SIGSEGV);
    expect_field(next_record(), 0, "event", "crash");
}

static shmq_t *second;

static void close_second_and_fault(void)
{
    OK(shmq_catch_crashes(second));
    shmq_close(second), fault();
}

static void close_first_and_fault(void)
{
    OK(shmq_catch_crashes(second));
    close_and_fault();
}

static void of_two_handles_that_have_asked_the_open_one_gets_the_record(void)
{
    q = open_new(MiB);
    OK(shmq_open(NULL, "second", &second));
    SAME(run(close_second_and_fault), SIGSEGV);
    expect_crash("SIGSEGV");
    SAME(run(close_first_and_fault), SIGSEGV);
    expect_crash("SIGSEGV");
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_fault_is_one_record_whose_frames_lead_to_source_lines),
        TEST(a_call_of_null_shows_its_caller),
        TEST(each_signal_is_recorded_and_then_ends_the_process),
        TEST(a_stack_overflow_and_a_thread_that_has_never_logged_are_recorded),
        TEST(a_fault_inside_malloc_is_recorded),
        TEST(a_fault_inside_an_append_is_recorded_after_the_last_whole_record),
        TEST(a_full_queue_still_takes_the_record),
        TEST(a_small_record_limit_costs_the_outer_frames),
        TEST(neither_a_held_lock_nor_a_smashed_stack_keeps_the_record_back),
        TEST(the_previous_handler_runs_afterwards),
        TEST(an_abort_after_a_fault_that_was_survived_is_a_crash_of_its_own),
        TEST(a_small_signal_stack_of_the_programs_is_enough),
        TEST(a_closed_handle_gets_no_record_and_racing_threads_one_at_least),
        TEST(of_two_handles_that_have_asked_the_open_one_gets_the_record),
    };
    return run_tests(tests, COUNT(tests));
}
