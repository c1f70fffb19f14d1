/* A host that loads the library late, and unloads it early. It is not linked with it. */
#include "check.h"
#include <dlfcn.h>

#define LOADED(name) ((__typeof__(name) *)dlsym(library, #name))

static void *library;
static shmq_t *q;
static pthread_barrier_t barrier;

static void *append_and_linger(void *unused)
{
    pthread_barrier_wait(&barrier);
    OK(LOADED(shmq_append)(q, "loaded", 6));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

static void a_thread_may_be_older_than_dlopen_and_outlive_dlclose(void)
{
    pthread_t thread;
    OK(pthread_barrier_init(&barrier, NULL, 2));
    OK(pthread_create(&thread, NULL, append_and_linger, NULL));
    CHECK(library = dlopen("libshmq.so.0", RTLD_NOW));
    OK(LOADED(shmq_create)(NULL, &(shmq_options_t){.size = 1 << 20}));
    OK(LOADED(shmq_open)(NULL, NULL, &q));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    LOADED(shmq_close)(q);
    OK(dlclose(library));
    pthread_barrier_wait(&barrier);
    OK(pthread_join(thread, NULL));
    const pid_t child = spawn();
    if (child == 0)
        _exit(0);
    OK(await(child));

    shmq_consumer_t *c;
    CHECK(library = dlopen("libshmq.so.0", RTLD_LAZY));
    OK(LOADED(shmq_consumer_open)(NULL, &c));
    SAME(LOADED(shmq_consumer_take)(c, 9), 1);
    LOADED(shmq_consumer_close)(c);
}

int main(void)
{
    const struct test tests[] = {
        TEST(a_thread_may_be_older_than_dlopen_and_outlive_dlclose),
    };
    return run_tests(tests, COUNT(tests));
}
