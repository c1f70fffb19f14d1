/* Privileges, chroot and pid namespaces. It needs root. */
#include "../c/respawn.h"
#include <sched.h>

enum { NOBODY = 65534 };

static void drop_privileges(void)
{
    OK(setgid(NOBODY) || setuid(NOBODY) || prctl(PR_SET_PDEATHSIG, SIGKILL));
    CHECK(access("q", W_OK) != 0);
}

static void a_root_masters_workers_drop_privileges_and_respawn_ten_thousand_times(void)
{
    respawn((struct plan){.workers = 10000, .in_worker = drop_privileges, .kills_at_birth = 1});
}

static void enter_jail(void)
{
    OK(chroot("."));
    drop_privileges();
}

static void a_master_that_can_no_longer_open_the_file_respawns_ten_thousand_times(void)
{
    respawn((struct plan){.workers = 10000, .in_master = enter_jail});
}

/* The parent's pid means nothing in the child's namespace, which must not make it look dead. */
static void a_child_in_another_pid_namespace_takes_no_live_lane(void)
{
    shmq_t *q = open_new(MiB);
    OK(rename("q", "hidden"));
    const pid_t parent = spawn();
    if (parent == 0) {
        for (int left = LANES; left > 0; left--)
            open_producer(q);
        OK(unshare(CLONE_NEWPID));
        const pid_t child = spawn();
        if (child == 0)
            _exit(shmq_append(q, "x", 1) != -EUSERS);
        _exit(await(child) != 0);
    }
    OK(await(parent));
    expect_free_lanes(q, LANES);
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_root_masters_workers_drop_privileges_and_respawn_ten_thousand_times),
        TEST(a_master_that_can_no_longer_open_the_file_respawns_ten_thousand_times),
        TEST(a_child_in_another_pid_namespace_takes_no_live_lane),
    };
    return run_tests(tests, COUNT(tests));
}
