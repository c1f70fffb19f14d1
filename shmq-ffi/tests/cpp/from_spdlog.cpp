// A program that logs through spdlog moves in one line.
#include <spdlog/spdlog.h>

#include <shmq/spdlog.hpp>

#include "../c/fixture.h"

namespace {

void the_default_logger_and_a_named_one_reach_the_queue()
{
    create_queue(MiB);
    spdlog::set_default_logger(shmqpp::spdlog_logger(nullptr, "web"));
    spdlog::set_level(spdlog::level::trace);
    spdlog::set_pattern("%l %v");
    spdlog::flush_on(spdlog::level::trace);
    const int levels[] = {SHMQ_DEBUG, SHMQ_DEBUG, SHMQ_INFO, SHMQ_WARNING, SHMQ_ERR, SHMQ_CRIT};
    for (int level = spdlog::level::trace; level <= spdlog::level::critical; level++) {
        spdlog::log(static_cast<spdlog::level::level_enum>(level), "user {} took {:.1f}", "alice", 2.5);
        const shmq_entry_t *entry = EXPECT("user alice took 2.5");
        CHECK(entry->level == levels[level] && entry->field_count == 0);
    }
    const auto named = spdlog::default_logger()->clone("db");
    named->info("connected");
    expect_field(EXPECT("connected"), 0, "logger", "db");

    std::string text;
    while (text.size() < 2 * MiB)
        text += "世";
    for (size_t shift = 0; shift < 3; shift++) {
        named->info("{}{}", std::string(shift, 'x'), text);
        const shmq_entry_t *entry = next_record();
        CHECK(entry->message_len > 100000 && entry->message_len % 3 == shift);
        expect_field(entry, 0, "truncated_from", std::to_string(shift + text.size()).c_str());
        expect_field(entry, 1, "logger", "db");
    }
}

} // namespace

int main()
{
    const struct test tests[] = {TEST(the_default_logger_and_a_named_one_reach_the_queue)};
    return run_tests(tests, COUNT(tests));
}
