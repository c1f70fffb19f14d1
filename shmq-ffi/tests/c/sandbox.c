/* Tests that replace malloc, filter system calls or fault on purpose, which Valgrind cannot follow. */
#include "fixture.h"

#include "filter.h"
#include <sys/mman.h>

static shmq_t *q;
static volatile int allocations;

void *__libc_malloc(size_t size), *__libc_calloc(size_t count, size_t size), *__libc_realloc(void *old, size_t size);

void *malloc(size_t size)
{
    allocations++;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size)
{
    allocations++;
    return __libc_calloc(count, size);
}

void *realloc(void *old, size_t size)
{
    allocations++;
    return __libc_realloc(old, size);
}

static void appends_make_no_allocation_and_no_system_call(void)
{
    q = open_new(8 * MiB);
    CHECK(allocations > 0);
    shmq_producer_t *p = open_producer(q);
    const struct iovec parts[] = {{"a", 1}, {"b", 1}};
    const shmq_field_t field = shmq_text_field("k", "v");
    void *room;
    OK(shmq_append(q, "first", 5));
    OK(shmq_producer_append(p, "first", 5));
    const int allowed[] = {SYS_exit_group, SYS_write, SYS_clock_gettime};
    filter_calls(allowed, COUNT(allowed), SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS);
    allocations = 0;
    for (int turn = 0; turn < 5000; turn++) {
        OK(shmq_append(q, "x", 1));
        OK(shmq_append_wait(q, "x", 1, -1));
        OK(shmq_log(q, 3, "x", 1));
        OK(shmq_appendv(q, parts, 2));
        OK(shmq_append_batch(q, parts, 2));
        OK(shmq_log_fields(q, 3, "x", 1, &field, 1));
        OK(shmq_logf(q, 3, "%s %d %f", "x", turn, 0.5));
        OK(SHMQ_LOG(q, 3, "%s %d %f", "x", turn, 0.5));
        OK(shmq_producer_append(p, "x", 1));
        OK(shmq_producer_reserve(p, 100, &room));
        OK(shmq_producer_commit(p, 3, 100));
    }
    SAME(allocations, 0);
    _exit(0);
}

static void denied_optimisations_change_nothing(void)
{
    create_queue(MiB);
    const int denied[] = {SYS_madvise, SYS_futex, SYS_statx, SYS_getrandom, SYS_membarrier, SYS_sched_getaffinity};
    filter_calls(denied, COUNT(denied), SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW);
    OK(shmq_open(NULL, NULL, &q));
    OK(shmq_append(q, "parent", 6));
    const pid_t child = spawn();
    if (child == 0) {
        static char filler[10000];
        for (int left = 300; left > 0; left--)
            OK(shmq_append_wait(q, filler, sizeof filler, -1));
        _exit(shmq_flush(q, -1));
    }
    EXPECT("parent");
    for (int left = 300; left > 0; left--)
        SAME(next_record()->pid, child);
    EXPECT_END();
    OK(await(child));
}

static char *trap;

static void append_and_open_the_trap(int number)
{
    (void)number;
    OK(shmq_append(q, "inner", 5));
    OK(mprotect(trap, 1, PROT_READ));
}

/* The outer append faults as it copies its bytes, so the handler is sure to run inside it. */
static void a_signal_handler_appends_inside_an_append_without_allocating(void)
{
    q = open_new(MiB);
    OK(shmq_append(q, "first", 5));
    trap = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(mprotect(strcpy(trap, "outer"), 1, PROT_NONE));
    signal(SIGSEGV, append_and_open_the_trap);
    allocations = 0;
    OK(shmq_append(q, trap, 5));
    SAME(allocations, 0);
    /* The two overlap, and a short record is stamped before it is copied. */
    EXPECT("first");
    EXPECT("outer");
    EXPECT("inner");
}

int main(void)
{
    const struct test tests[] = {
        TEST(appends_make_no_allocation_and_no_system_call),
        TEST(denied_optimisations_change_nothing),
        TEST(a_signal_handler_appends_inside_an_append_without_allocating),
    };
    return run_tests(tests, COUNT(tests));
}
