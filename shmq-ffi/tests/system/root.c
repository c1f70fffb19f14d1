/* Privileges, chroot, and pid and time namespaces. It needs root. */
#include "../c/respawn.h"
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <time.h>

enum { NOBODY = 65534 };

static void drop_privileges(void)
{
    OK(setgid(NOBODY));
    OK(setuid(NOBODY));
    OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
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

static void make_time_namespace_for_children(const char *offset)
{
    OK(unshare(CLONE_NEWTIME));
    const int offsets = open("/proc/self/timens_offsets", O_WRONLY);
    CHECK(dprintf(offsets, "boottime %s\n", offset) > 0);
    OK(close(offsets));
}

static void expect_just_now(const char *message)
{
    const shmq_entry_t *entry = EXPECT(message);
    CHECK(llabs((long long)(entry->time_ns / 1000000000) - time(NULL)) < 60);
}

static void append_from_a_child_between_the_parents(shmq_t *q)
{
    OK(shmq_append(q, "before", 6));
    const pid_t child = spawn();
    if (child == 0)
        _exit(-shmq_append(q, "child", 5));
    OK(await(child));
    OK(shmq_append(q, "after", 5));
    expect_just_now("before");
    expect_just_now("child");
    expect_just_now("after");
}

static void a_child_forked_into_a_time_namespace_keeps_its_place_and_its_time(void)
{
    shmq_t *q = open_new(MiB);
    make_time_namespace_for_children("600 123456789");
    append_from_a_child_between_the_parents(q);
}

static void so_does_one_that_has_no_proc(void)
{
    shmq_t *q = open_new(MiB);
    consumer();
    make_time_namespace_for_children("600 0");
    OK(chroot("."));
    append_from_a_child_between_the_parents(q);
}

static void so_does_a_parent_that_opens_the_queue_after_making_the_namespace(void)
{
    shmq_t *q;
    create_queue(MiB);
    consumer();
    make_time_namespace_for_children("600 0");
    OK(shmq_open(NULL, NULL, &q));
    append_from_a_child_between_the_parents(q);
}

static void so_does_such_a_parent_that_is_in_a_time_namespace_itself(void)
{
    create_queue(MiB);
    consumer();
    make_time_namespace_for_children("600 0");
    const pid_t child = spawn();
    if (child == 0) {
        shmq_t *q;
        make_time_namespace_for_children("9000 0");
        _exit(shmq_open(NULL, NULL, &q) || shmq_append(q, "nested", 6));
    }
    OK(await(child));
    expect_just_now("nested");
}

/* The mount ends with this process. */
static void move_to_overlayfs(void)
{
    OK(unshare(CLONE_NEWNS));
    OK(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    OK(mount("none", getenv("SHMQ_DIR"), "tmpfs", 0, NULL));
    OK(chdir(getenv("SHMQ_DIR")));
    OK(mkdir("lower", 0700));
    OK(mkdir("upper", 0700));
    OK(mkdir("work", 0700));
    OK(mount("none", getenv("SHMQ_DIR"), "overlay", 0, "lowerdir=lower,upperdir=upper,workdir=work"));
}

/* Runs `run` as the first process of a new pid namespace, and gives a process that ends as it does. */
static pid_t start_container(void (*run)(void))
{
    const pid_t parent = spawn();
    if (parent != 0)
        return parent;
    OK(unshare(CLONE_NEWPID));
    const pid_t first = spawn();
    if (first == 0) {
        OK(unshare(CLONE_NEWNS));
        OK(mount("none", "/proc", "proc", 0, NULL));
        run();
        _exit(0);
    }
    _exit(await(first) != 0);
}

static int to_container[2];

static void close_every_descriptor_and_append_twice(void)
{
    shmq_t *q;
    OK(shmq_open(NULL, NULL, &q));
    CHECK(dup2(to_container[0], 0) == 0);
    closefrom(3);
    OK(shmq_append(q, "first", 5));
    SAME(read(0, &(char){0}, 1), 1);
    OK(shmq_append(q, "second", 6));
}

static void on_overlayfs_a_producer_out_of_sight_keeps_its_lane_without_a_lock(void)
{
    shmq_producer_t *none;
    move_to_overlayfs();
    shmq_t *q = open_new(MiB);
    OK(pipe(to_container));
    const pid_t container = start_container(close_every_descriptor_and_append_twice);
    EXPECT("first");
    expect_free_lanes(q, LANES - 1);
    for (int left = LANES - 1; left > 0; left--)
        open_producer(q);
    SAME(shmq_producer_open(q, NULL, &none), -EUSERS);
    SAME(write(to_container[1], "", 1), 1);
    EXPECT("second");
    OK(await(container));
}

static void consume_and_end_without_closing(void)
{
    consumer();
}

static void on_overlayfs_a_restarted_container_gets_its_consumer_back(void)
{
    move_to_overlayfs();
    create_queue(MiB);
    for (int left = 3; left > 0; left--)
        OK(await(start_container(consume_and_end_without_closing)));
    consumer();
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_root_masters_workers_drop_privileges_and_respawn_ten_thousand_times),
        TEST(a_master_that_can_no_longer_open_the_file_respawns_ten_thousand_times),
        TEST(a_child_in_another_pid_namespace_takes_no_live_lane),
        TEST(a_child_forked_into_a_time_namespace_keeps_its_place_and_its_time),
        TEST(so_does_one_that_has_no_proc),
        TEST(so_does_a_parent_that_opens_the_queue_after_making_the_namespace),
        TEST(so_does_such_a_parent_that_is_in_a_time_namespace_itself),
        TEST(on_overlayfs_a_producer_out_of_sight_keeps_its_lane_without_a_lock),
        TEST(on_overlayfs_a_restarted_container_gets_its_consumer_back),
    };
    return run_tests(tests, COUNT(tests));
}
