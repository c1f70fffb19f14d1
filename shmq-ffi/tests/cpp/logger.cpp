// shmq.hpp as its users call it. With HAS_FMT the program is linked with fmt.
#include <shmq.hpp>

#include <sys/mman.h>

#include <cmath>
#include <string>
#include <thread>
#include <vector>

#include "../c/fixture.h"

using namespace std::literals;

static size_t allocations;

[[gnu::noinline]] void *operator new(size_t size)
{
    __atomic_add_fetch(&allocations, 1, __ATOMIC_RELAXED);
    return malloc(size);
}
[[gnu::noinline]] void operator delete(void *block) noexcept { free(block); }
[[gnu::noinline]] void operator delete(void *block, size_t) noexcept { free(block); }

struct point {
    int x, y;
};

#ifdef HAS_FMT
#include <fmt/ranges.h>
#define LIBRARY fmt
#elif defined __cpp_lib_format
#define LIBRARY std
#endif

#ifdef LIBRARY
template <> struct LIBRARY::formatter<point> : LIBRARY::formatter<std::string_view> {
    template <class Context> auto format(const point &at, Context &context) const
    {
        return LIBRARY::formatter<std::string_view>::format(std::to_string(at.x) + "," + std::to_string(at.y), context);
    }
};
#endif

namespace {

shmqpp::logger open_logger(size_t size = MiB)
{
    create_queue(size);
    return shmqpp::logger(nullptr, "web");
}

void a_logger_owns_its_handle_and_says_why_it_cannot_open()
{
    shmqpp::logger closed(std::nothrow, "missing", "web");
    CHECK(!closed && !closed.enabled(SHMQ_ERR) && strstr(shmq_last_error(), "missing"));
    SAME(closed.error("lost {}", 1), -EINVAL);
    SAME(SHMQPP_LOG(closed, SHMQ_ERR, "lost"), -EINVAL);
#ifdef __cpp_exceptions
    try {
        shmqpp::logger("missing", "web").info("unreached");
        CHECK(false);
    } catch (const std::system_error &error) {
        CHECK(error.code() == std::errc::no_such_file_or_directory && strstr(error.what(), "missing"));
    }
#else
    CHECK(!shmqpp::logger("missing", "web"));
#endif
    shmqpp::logger first = open_logger();
    closed = std::move(first);
    CHECK(closed && !first);
    OK(closed.info("moved"));
    SAME(closed.flush(0ms), -ETIMEDOUT);
    const shmq_entry_t *entry = EXPECT("moved");
    SAME_TEXT(entry->tag, entry->tag_len, "web");
    EXPECT_END();
    OK(closed.flush(24h * 365));
    closed = {};
    shmq_consumer_close(consumer());
    OK(shmq_remove(nullptr));
}

void a_static_logger_serves_threads_and_destructors_until_the_end()
{
    create_queue(8 * MiB);
    const pid_t child = spawn();
    if (child == 0) {
        static const shmqpp::logger *in_use;
        static const struct farewell {
            ~farewell() { OK(in_use->info("last words")); }
        } destroyed_last;
        static const shmqpp::logger logger(nullptr, "web");
        in_use = &logger;
        std::thread([] {
            while (logger.enabled(SHMQ_DEBUG))
                continue;
            _exit(1);
        }).detach();
        exit(0);
    }
    OK(await(child));
    EXPECT("last words");
}

template <class... Args> int forward(const shmqpp::logger &logger, shmqpp::format_string<Args...> format, Args &&...arguments)
{
    return logger.info(format, std::forward<Args>(arguments)...);
}

void a_wrapper_can_forward_a_format()
{
    const shmqpp::logger logger = open_logger();
    int number = 1;
    const std::string name = "alice";
    OK(forward(logger, "{} {} {} {}", number, name, "literal", 0.5));
    EXPECT("1 alice literal 0.5");
}

void each_level_has_a_method()
{
    const shmqpp::logger logger = open_logger();
    OK(logger.emergency("0") | logger.alert("1") | logger.critical("2") | logger.error("3"));
    OK(logger.warning("4") | logger.notice("5") | logger.info("6") | logger.debug("7"));
    for (int left = 8; left > 0; left--) {
        const shmq_entry_t *entry = next_record();
        SAME(entry->level, entry->message[0] - '0');
    }
    SAME(logger.log(8, "no such level"), -EINVAL);
    EXPECT_END();
}

void numbers_and_strings_are_left_to_the_reader_with_no_allocation()
{
    const shmqpp::logger logger = open_logger();
    std::string name = "alice", text(3000, 'x');
    const char *const none = nullptr;
    char buffer[8] = "bob", full[3] = {'e', 'n', 'd'};
    OK(logger.info("first"));
    const size_t before = allocations;
    for (int time = 0; time < 100; time++) {
        OK(logger.info("request {} took {:.3f} ms for {}", 7, 1.5, name));
        OK(logger.info("{} {} {} {} [{}] {} {{{}}}", "literal", "view"sv, buffer, full, std::string_view(), none, 'c'));
        OK(logger.info("{:#x} {:>5} {} {:e} {}", -255, true, 0.1f, 1e10, nullptr));
        OK(logger.info({{"n", 1}}, "{}|{}|{:.1f}", text, 1, 0.25));
    }
    SAME(allocations, before);
    CHECK(queue_holds("request {} took {:.3?} ms for {}") && queue_holds("{}|{}|{:.1f}"));
    name = "carol";
    EXPECT("first");
    for (int time = 0; time < 100; time++) {
        EXPECT("request 7 took 1.500 ms for alice");
        EXPECT("literal view bob end [] (null) {c}");
        EXPECT("-0xff  true 0.1 1.000000e+10 0x0");
        EXPECT((text + "|1|0.2").c_str());
    }
}

void arguments_may_be_numbered_and_may_give_widths()
{
    const shmqpp::logger logger = open_logger();
    OK(logger.info("{1} {0} {1:*^7}", "a", 'b'));
    OK(logger.info("{:{}.{}f}|{:.{}}|{:.{}}|{:{}}|", 2.0, 6, 1u, "abc", 2, "abc", 100000, 5, 0));
    OK(logger.info("one is left over: {}", 1, 2));
    EXPECT("b a ***b***");
    EXPECT("   2.0|ab|abc|5|");
    EXPECT("one is left over: 1");
}

void a_wrong_format_at_run_time_keeps_its_arguments()
{
    const shmqpp::logger logger = open_logger();
    SAME(logger.info(shmqpp::runtime("{} and {}"), 1), -EINVAL);
    SAME(logger.info(shmqpp::runtime("{:d}"s), "text", 0.5), -EINVAL);
    SAME(logger.info("{:{}}", 'a', -1), -EINVAL);
    OK(logger.info(shmqpp::runtime("{:d}"s), 5));
    EXPECT("{} and {} [the format needs more arguments than it has] 1");
    EXPECT("{:d} [a placeholder's letter does not suit the type of its argument] text 0.5");
    EXPECT("{:{}} [a width or a precision is negative or over 4096] a -1");
    EXPECT("5");
    for (const std::string_view wrong : {"{"sv, "}"sv, "{:"sv, "{0} {}"sv, "{a}"sv, "{:5000}"sv, "{:.}"sv, "a\0b"sv,
                                         "{:\0}"sv, "{:.2}"sv, "{:L}"sv, "{:+c}"sv, "{:{"sv, "{:\xf0"sv, "{9}"sv}) {
        SAME(logger.info(shmqpp::runtime(wrong), 1), -EINVAL);
        const shmq_entry_t *entry = next_record();
        const std::string_view message(entry->message, entry->message_len);
        CHECK(message.substr(0, wrong.size()) == wrong && message.substr(message.size() - 3) == "] 1");
    }
}

void a_message_fits_or_not_by_its_text()
{
    const shmqpp::logger logger = open_logger();
    const std::string most(static_cast<size_t>(shmq_max_record(logger.handle())), 'x');
    OK(logger.info("{}", most));
    SAME(next_record()->message_len, most.size());
    SAME(logger.info("{}{}", most, 1), -EMSGSIZE);
    SAME(logger.info({{"key", 1}}, "{}", most), -EMSGSIZE);
    OK(logger.info("{:4000}{:4000}", 1, 2));
    SAME(next_record()->message_len, 8000);
    EXPECT_END();
}

void a_huge_string_is_read_only_as_far_as_could_fit()
{
    const shmqpp::logger logger = open_logger();
    const size_t size = (size_t{4} << 30) + 5, readable = static_cast<size_t>(shmq_max_record(logger.handle())) + 4096;
    void *start = mmap(nullptr, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED && mprotect(start, readable, PROT_READ | PROT_WRITE) == 0);
    const std::string_view huge(static_cast<char *>(memset(start, 'x', readable)), size);
    SAME(logger.info("{}", huge), -EMSGSIZE);
    SAME(logger.info("{0}", huge), -EMSGSIZE);
    SAME(logger.info(shmqpp::runtime("{:d}"), huge), -EMSGSIZE);
    OK(logger.info("{:.3} {}", huge, 1));
    OK(logger.info("{:.{}}", huge, 2));
    EXPECT("xxx 1");
    EXPECT("xx");
    EXPECT_END();
    munmap(start, size);
}

void a_full_queue_counts_its_drops()
{
    const shmqpp::logger logger = open_logger(128 << 10);
    int accepted = 0;
    while (logger.info("record {}", accepted) == 0)
        accepted++;
    SAME(logger.info({{"key", 1}}, "record {}", 0), -EAGAIN);
    SAME(shmq_dropped(logger.handle()), 2);
    for (int number = 0; number < accepted; number++)
        EXPECT(("record " + std::to_string(number)).c_str());
}

void fields_keep_their_types()
{
    const shmqpp::logger logger = open_logger();
    OK(logger.warning({{"status", 503}, {"ms", 9.5}, {"path", "/"s}, {"ok", false}, {"big", ~0ull}, {"c", 'c'},
                       shmq_json_value("ids", "[1,2]")},
                      "gave up after {} tries", 3));
    OK(logger.info({{"only", "one"}}, "no arguments"));
    const shmq_entry_t *entry = EXPECT("gave up after 3 tries");
    const shmq_value_t *values;
    SAME(shmq_consumer_values(consumer(), &values), 7);
    const int kinds[] = {SHMQ_INT, SHMQ_DOUBLE, SHMQ_TEXT, SHMQ_BOOL, SHMQ_UINT, SHMQ_TEXT, SHMQ_JSON};
    const char *const texts[] = {"503", "9.5", "/", "false", "18446744073709551615", "c", "[1,2]"};
    for (size_t at = 0; at < 7; at++) {
        SAME(values[at].kind, kinds[at]);
        SAME_TEXT(values[at].text, values[at].text_len, texts[at]);
    }
    expect_field(entry, 0, "status", "503");
    expect_field(EXPECT("no arguments"), 0, "only", "one");
}

template <class... Numbers> void log_each(const shmqpp::logger &logger, Numbers... numbers)
{
    (SHMQ_LOG(logger.handle(), SHMQ_INFO, "C %d", numbers), ...);
    (SHMQPP_LOG(logger, SHMQ_INFO, "C++ {}", numbers), ...);
}

void the_macros_evaluate_nothing_below_the_level_and_fold()
{
    const shmqpp::logger logger = open_logger();
    int calls = 0;
    OK(system("shmq level q notice >/dev/null"));
    OK(SHMQPP_LOG(logger, SHMQ_INFO, {{"n", ++calls}}, "{}", raise(SIGKILL)));
    OK(SHMQ_LOG(logger.handle(), SHMQ_INFO, "%d", ++calls));
    OK(logger.info("below"));
    CHECK(calls == 0 && !logger.enabled(SHMQ_INFO) && logger.enabled(SHMQ_NOTICE));
    OK(SHMQPP_LOG((++calls, logger), SHMQ_NOTICE, {{"n", 1}, {"m", 2}}, "{}", ++calls));
    expect_field(EXPECT("2"), 1, "m", "2");
    OK(system("shmq level q debug >/dev/null"));
    log_each(logger, 1, 2);
    for (const char *message : {"C 1", "C 2", "C++ 1", "C++ 2"})
        EXPECT(message);

    struct {
        unsigned bits : 3;
    } packed{5};
    const auto [left, right] = point{1, 2};
    OK(SHMQ_LOG((++calls, logger.handle()), SHMQ_ERR, "%d %d %u %.10s", left + SHMQ_LOG(logger.handle(), SHMQ_DEBUG, "inner"),
                right, packed.bits, __func__));
    OK(SHMQPP_LOG(logger, SHMQ_ERR, "{} {} {} {:.10}", left, right, packed.bits, __func__));
    SAME(calls, 3);
    SAME(EXPECT("inner")->level, SHMQ_DEBUG);
    SAME(EXPECT("1 2 5 the_macros")->level, SHMQ_ERR);
    EXPECT("1 2 5 the_macros");
}

void threads_and_a_forked_child_share_a_logger()
{
    const shmqpp::logger logger = open_logger(8 * MiB);
    enum { WRITERS = 8, RECORDS = 2000 };
    const auto write = [&](int writer) {
        for (int number = 0; number < RECORDS; number++)
            OK(logger.info("{} {}", writer, number));
    };
    const pid_t child = spawn();
    if (child == 0) {
        write(0);
        _exit(0);
    }
    std::vector<std::thread> threads;
    for (int writer = 1; writer < WRITERS; writer++)
        threads.emplace_back(write, writer);
    for (auto &thread : threads)
        thread.join();
    OK(await(child));
    int next[WRITERS] = {};
    for (int left = WRITERS * RECORDS; left > 0; left--) {
        const shmq_entry_t *entry = next_record();
        const int writer = entry->message[0] - '0';
        SAME_TEXT(entry->message + 2, entry->message_len - 2, std::to_string(next[writer]++).c_str());
    }
}

#ifdef LIBRARY
void any_type_with_a_formatter_is_formatted_at_once()
{
    const shmqpp::logger logger = open_logger();
    OK(logger.info({{"n", 1}}, "{:>5} {} {} {}", point{1, 2}, 0.5L, "text", static_cast<char *>(nullptr)));
    expect_field(EXPECT("  1,2 0.5 text (null)"), 0, "n", "1");
#ifdef HAS_FMT
    OK(logger.info("{} {}", std::vector<int>{1, 2}, fmt::join(std::vector<int>{3, 4}, "+")));
    EXPECT("[1, 2] 3+4");
#endif
#ifdef __cpp_exceptions
    SAME(logger.info(shmqpp::runtime("{:d}"), point{1, 2}, 7), -EINVAL);
    const shmq_entry_t *entry = next_record();
    CHECK(memmem(entry->message, entry->message_len, "] ? 7", 5));
#endif
}
#endif

void a_logger_may_create_its_queue_and_follow_it()
{
    shmq_options_t options{};
    options.size = 100;
    CHECK(!shmqpp::logger(std::nothrow, nullptr, "web", options) && strstr(shmq_last_error(), "too small"));
    shmqpp::logger follower(nullptr, "web", {}), fixed(nullptr, "web", {});
    OK(follower.follow());
    OK(follower.info("file {}", 1));
    EXPECT("file 1");
    OK(unlink("q"));
    shmq_consumer_close(consumer());
    the_consumer = nullptr, batch_len = 0;
    create_queue(MiB);
    SAME(fixed.info("file {}", 2), -ESTALE);
    OK(follower.info("file {}", 2) || SHMQPP_LOG(follower, SHMQ_ERR, {{"n", 1}}, "with a field"));
    EXPECT("file 2");
    EXPECT("with a field");
}

} // namespace

int main()
{
    const struct test tests[] = {
        TEST(a_logger_owns_its_handle_and_says_why_it_cannot_open),
        TEST(a_static_logger_serves_threads_and_destructors_until_the_end),
        TEST(a_logger_may_create_its_queue_and_follow_it),
        TEST(a_wrapper_can_forward_a_format),
        TEST(each_level_has_a_method),
        TEST(numbers_and_strings_are_left_to_the_reader_with_no_allocation),
        TEST(arguments_may_be_numbered_and_may_give_widths),
        TEST(a_wrong_format_at_run_time_keeps_its_arguments),
        TEST(a_message_fits_or_not_by_its_text),
        TEST(a_huge_string_is_read_only_as_far_as_could_fit),
        TEST(a_full_queue_counts_its_drops),
        TEST(fields_keep_their_types),
        TEST(the_macros_evaluate_nothing_below_the_level_and_fold),
        TEST(threads_and_a_forked_child_share_a_logger),
#if defined HAS_FMT || defined HAS_STD_FORMAT
        TEST(any_type_with_a_formatter_is_formatted_at_once),
#endif
    };
    return run_tests(tests, COUNT(tests));
}
