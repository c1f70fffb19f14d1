// Where a C++ program logs from, and what it dies of.
#define SHMQ_LOCATIONS
#include <shmq.hpp>

#include <fcntl.h>
#include <sys/resource.h>

#include <stdexcept>
#include <string>
#include <thread>

#include "../c/fixture.h"

namespace {

void expect_location(const shmq_entry_t *entry, size_t first, int line, const char *function)
{
    SAME(entry->field_count, first + 3);
    expect_field(entry, first, "file", __FILE__);
    expect_field(entry, first + 1, "line", std::to_string(line).c_str());
    expect_field(entry, first + 2, "function", function);
}

void the_macros_say_where_they_are_and_still_defer()
{
    create_queue(MiB);
    shmqpp::logger logger(nullptr, "web");
    const shmq_value_t value = shmq_int_value("status", 503);
    const int line = __LINE__ + 1;
    OK(SHMQPP_LOG(logger, SHMQ_INFO, "took {} ms", 912));
    OK(SHMQPP_LOG(logger, SHMQ_INFO, {{"path", "/"}, {"tries", 3}}, "gave up"));
    OK(SHMQ_LOG(logger.handle(), SHMQ_INFO, "in C's syntax: %d", 1));
    OK(SHMQ_LOG_VALUES(logger.handle(), SHMQ_INFO, &value, 1, "with %s", "fields"));
    CHECK(queue_holds("took {} ms"));
    expect_location(EXPECT("took 912 ms"), 0, line, __func__);
    expect_location(EXPECT("gave up"), 2, line + 1, __func__);
    expect_location(EXPECT("in C's syntax: 1"), 0, line + 2, __func__);
    expect_location(EXPECT("with fields"), 1, line + 3, __func__);
}

// The first line of the only record that `crash` leaves.
std::string last_words(void (*crash)(), int status, std::terminate_handler previous = nullptr)
{
    const pid_t child = spawn();
    if (child == 0) {
        const rlimit none{0, 0};
        OK(setrlimit(RLIMIT_CORE, &none));
        CHECK(dup2(open("/dev/null", O_WRONLY), 2) == 2);
        if (previous)
            std::set_terminate(previous);
        const shmqpp::logger logger(nullptr, "web");
        OK(logger.catch_crashes() || logger.catch_crashes());
        std::thread(crash).join();
    }
    SAME(await(child) & ~0x80, status);
    const shmq_entry_t *entry = next_record();
    SAME(entry->level, SHMQ_CRIT);
    const std::string message(entry->message, entry->message_len);
    EXPECT_END();
    CHECK(message.find("\n#3 ") != message.npos);
    return message.substr(0, message.find('\n'));
}

void an_uncaught_exception_is_one_record_with_its_type_and_text()
{
    create_queue(MiB);
    const auto throws = [] { throw std::runtime_error("no card"); };
    CHECK(last_words(throws, SIGABRT) == "crashed with SIGABRT: uncaught std::runtime_error: no card");
    CHECK(last_words([] { throw 7; }, SIGABRT) == "crashed with SIGABRT: uncaught int");
    CHECK(last_words([] { std::terminate(); }, SIGABRT) == "crashed with SIGABRT: std::terminate was called");
    CHECK(last_words([] { std::abort(); }, SIGABRT) == "crashed with SIGABRT");
    CHECK(last_words(throws, 9 << 8, [] { _exit(9); }).find("no card") != std::string::npos);
}

} // namespace

int main()
{
    const struct test tests[] = {
        TEST(the_macros_say_where_they_are_and_still_defer),
        TEST(an_uncaught_exception_is_one_record_with_its_type_and_text),
    };
    return run_tests(tests, COUNT(tests));
}
