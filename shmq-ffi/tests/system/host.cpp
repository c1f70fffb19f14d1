// The library from C++: threads, thread_local and static destructors, and the host's exceptions.
#include "../c/fixture.h"

#include <memory>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

namespace {

struct Farewell {
    shmq_t *q;
    const char *text;
    ~Farewell() { OK(SHMQ_LOG(q, SHMQ_INFO, "%s", text)); }
};

void each_kind_of_append_compiles_and_arrives()
{
    const std::unique_ptr<shmq_t, decltype(&shmq_close)> q(open_new(MiB), shmq_close);
    const std::unique_ptr<shmq_producer_t, decltype(&shmq_producer_close)> p(open_producer(q.get()), shmq_producer_close);
    std::string text = "text";
    const std::vector<shmq_field_t> fields = {shmq_text_field("key", text.c_str())};
    const std::vector<iovec> twice(2, {text.data(), text.size()});
    void *room;
    OK(shmq_log_fields(q.get(), SHMQ_ERR, text.data(), text.size(), fields.data(), fields.size()));
    OK(shmq_appendv(q.get(), twice.data(), twice.size()));
    OK(shmq_append_batch(q.get(), twice.data(), twice.size()));
    OK(shmq_producer_reserve(p.get(), 100, &room));
    OK(shmq_producer_commit(p.get(), SHMQ_INFO, text.copy(static_cast<char *>(room), 3)));
    expect_field(EXPECT("text"), 0, "key", "text");
    EXPECT("texttext");
    EXPECT("text");
    EXPECT("text");
    EXPECT("tex");
    EXPECT_END();
    OK(shmq_flush(q.get(), 0));
    OK(shmq_dropped(q.get()));
}

void destructors_append_while_unwinding_and_at_thread_and_process_exit()
{
    shmq_t *q = open_new(MiB);
    const pid_t child = spawn();
    if (child == 0) {
        static const Farewell at_exit{q, "static"};
        std::thread([q] {
            thread_local const Farewell at_thread_exit{q, "thread_local"};
            try {
                const Farewell unwinding{q, "unwinding"};
                throw std::runtime_error("caught");
            } catch (const std::exception &error) {
                OK(shmq_logf(q, SHMQ_INFO, "%s", error.what()));
            }
        }).join();
        exit(0);
    }
    OK(await(child));
    EXPECT("unwinding");
    EXPECT("caught");
    EXPECT("thread_local");
    EXPECT("static");
    shmq_close(q);
}

} // namespace

int main()
{
    const struct test tests[] = {
        TEST(each_kind_of_append_compiles_and_arrives),
        TEST(destructors_append_while_unwinding_and_at_thread_and_process_exit),
    };
    return run_tests(tests, COUNT(tests));
}
