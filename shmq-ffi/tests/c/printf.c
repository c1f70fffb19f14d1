/* Deferred messages read as glibc's snprintf would have made them. */
#include "fixture.h"

#include <fenv.h>
#include <float.h>
#include <limits.h>
#include <math.h>
#include <stdint.h>
#include <sys/mman.h>
#include <time.h>
#include <wchar.h>

#pragma GCC diagnostic ignored "-Wformat"
#pragma GCC diagnostic ignored "-Wformat-extra-args"
#pragma GCC diagnostic ignored "-Wformat-security"
#pragma GCC diagnostic ignored "-Wformat-zero-length"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wformat-truncation"
#pragma GCC diagnostic ignored "-Wformat-overflow"
#endif

static shmq_t *q;
static char wanted[20000];

static void expect_wanted(const char *format, int len)
{
    /* The record is there already, and a wait with a timeout would begin with a nap. */
    const shmq_entry_t *entry = next_within(0);
    if (!entry)
        entry = next_record();
    SAME(entry->kind, SHMQ_RECORD);
    if (entry->message_len != (size_t)len || memcmp(entry->message, wanted, (size_t)len) != 0) {
        printf("\"%s\" gave \"%.*s\", not \"%s\"\n", format, (int)entry->message_len, entry->message, wanted);
        _exit(1);
    }
}

static void compare(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int len = vsnprintf(wanted, sizeof wanted, format, arguments);
    va_end(arguments);
    va_start(arguments, format);
    const int result = shmq_vlogf(q, SHMQ_INFO, format, arguments);
    va_end(arguments);
    SAME(result, len < 0 ? -EINVAL : 0);
    if (len >= 0)
        expect_wanted(format, len);
}

/* Through the macro and shmq_logf too. */
#define COMPARE(...)                                                               \
    do {                                                                           \
        compare(__VA_ARGS__);                                                      \
        const int len = snprintf(wanted, sizeof wanted, __VA_ARGS__);              \
        for (int time = 0; time < 3; time++) {                                     \
            OK(time < 2 ? SHMQ_LOG(q, SHMQ_INFO, __VA_ARGS__) : shmq_logf(q, SHMQ_INFO, __VA_ARGS__)); \
            expect_wanted(#__VA_ARGS__, len);                                      \
        }                                                                          \
    } while (0)

static uint64_t seed = 1;

/* SplitMix64. */
static uint64_t any_bits(void)
{
    uint64_t mixed = seed += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return mixed ^ mixed >> 31;
}

static int below(size_t limit)
{
    return (int)(any_bits() % limit);
}

#define ANY_OF(array) (array)[below(COUNT(array))]

static long long any_integer(void)
{
    static const long long edges[] = {0, 0, 1, -1, 127, 128, -32768, INT_MAX, INT_MIN, UINT_MAX, LLONG_MAX, LLONG_MIN};
    return below(4) == 0 ? ANY_OF(edges) : (long long)any_bits() >> below(64);
}

static double any_double(void)
{
    static const double edges[] = {0, -0.0, 0.5, 1.5, 2.5, 999999.5, 9.9999995, 0.00009999995, 1e15, 1e22, 1e23,
                                   DBL_MAX, DBL_MIN, 5e-324, INFINITY, -INFINITY, NAN, -NAN};
    const uint64_t bits = any_bits();
    double value;
    memcpy(&value, &bits, sizeof value);
    switch (below(5)) {
    case 0:
        return ANY_OF(edges);
    case 1:
        return value;
    case 2: /* Often exactly half way between two results. */
        return ldexp(below(200000) - 100000, -below(12));
    case 3:
        return below(2000000) / pow(10, below(10));
    default:
        return ldexp((double)(int64_t)bits, below(160) - 130);
    }
}

static const char *any_string(void)
{
    static const char *const strings[] = {"", "a", "alice", "100%d", "größer", "a string that is rather longer than most", NULL};
    return ANY_OF(strings);
}

/* Writes a conversion, and returns how many `*` it has. */
static int add_conversion(char **end, const char *length, char letter)
{
    int stars = 0;
    *end += sprintf(*end, "%.*s%%", below(12), "some words: ");
    for (int flags = below(2) * below(4); flags > 0; flags--)
        *(*end)++ = "-+ #0"[below(5)];
    for (int is_precision = 0; is_precision < 2; is_precision++) {
        const int choice = below(6);
        if (is_precision && choice < 4)
            *(*end)++ = '.';
        if (choice < 2)
            *end += sprintf(*end, "%d", below(below(8) ? 20 : 400));
        if (choice == 2) {
            *(*end)++ = '*';
            stars++;
        }
    }
    *end += sprintf(*end, "%s%c", length, letter);
    return stars;
}

/* The library keeps a few plans for an address, and some thousands in all. So each batch of cases gets a process. */
static void in_new_processes(int batches, void (*run_batch)(int))
{
    q = open_new(MiB);
    for (int batch = 0; batch < batches; batch++) {
        const pid_t child = spawn();
        if (child == 0) {
            seed += (uint64_t)batch << 32;
            run_batch(batch);
            EXPECT_END();
            _exit(0);
        }
        OK(await(child));
    }
}

/* Through both entries too. One site serves all formats, as a static in an inline function may. */
#define COMPARE_MADE(format, ...)                                                  \
    do {                                                                           \
        static shmq_site_t site;                                                   \
        const char *const made = format;                                           \
        compare(made, __VA_ARGS__);                                                \
        const int len = snprintf(wanted, sizeof wanted, made, __VA_ARGS__);        \
        for (int time = 0; time < 2 && len >= 0; time++) {                         \
            OK(time ? shmq_logf(q, SHMQ_INFO, made, __VA_ARGS__) : shmq_log_site(q, SHMQ_INFO, &site, made, __VA_ARGS__)); \
            expect_wanted(made, len);                                              \
        }                                                                          \
    } while (0)

/* Between other arguments, so that taking one of the wrong size shows. */
#define COMPARE_RANDOM(length, letters, value)                                     \
    do {                                                                           \
        char format[100] = "%d", *end = format + 2;                                \
        const int stars = add_conversion(&end, length, letters[below(strlen(letters))]); \
        const int first = below(60) - 25, second = below(60) - 15;                 \
        const __typeof__(value) chosen = value;                                    \
        strcpy(end, "%%|%g|%s");                                                   \
        if (stars == 0)                                                            \
            COMPARE_MADE(strdup(format), 1, chosen, 0.5, "end");                           \
        else if (stars == 1)                                                       \
            COMPARE_MADE(strdup(format), 1, first, chosen, 0.5, "end");                    \
        else                                                                       \
            COMPARE_MADE(strdup(format), 1, first, second, chosen, 0.5, "end");            \
    } while (0)

static void compare_random_batch(int batch)
{
    (void)batch;
    static const char *const narrow[] = {"", "", "h", "hh"}, *const wide[] = {"ll", "j"}, *const words[] = {"l", "z", "t"};
    for (int left = 100; left > 0; left--) {
        COMPARE_RANDOM(ANY_OF(narrow), "diuoxX", (int)any_integer());
        COMPARE_RANDOM(ANY_OF(wide), "diuoxX", any_integer());
        COMPARE_RANDOM(ANY_OF(words), "diuoxX", (long)any_integer());
        COMPARE_RANDOM("", "fF", any_double());
        COMPARE_RANDOM("", "eEgG", any_double());
        COMPARE_RANDOM("l", "fegaA", any_double());
        COMPARE_RANDOM("", "s", any_string());
        COMPARE_RANDOM("", "c", below(512));
        COMPARE_RANDOM("", "p", (void *)(intptr_t)any_integer());
    }
}

static void random_formats_and_values_give_what_glibc_gives(void)
{
    const char *more = getenv("PRINTF_ROUNDS");
    in_new_processes(rounds(more ? atoi(more) : 5000) / 100, compare_random_batch);
}

/* These have a renderer of their own, which leaves large values to the general one. */
static void random_values_with_no_flags_give_what_glibc_gives(void)
{
    q = open_new(MiB);
    for (int left = rounds(5000); left > 0; left--) {
        char format[100];
        const long long integer = any_integer();
        const double number = any_double();
        const char *string = any_string();
        sprintf(format, "%.*s%%.%df%.*s", below(20), "some words before it", below(11), below(9), " and %% more");
        compare(format, number);
        COMPARE("%d|%u|%s|%.3f", (int)integer, (unsigned)integer, string, number);
        COMPARE("%ld %lu %zu%d%s", (long)integer, (unsigned long)integer, (size_t)integer, -7, string);
    }
}

static void the_usual_conversions_are_left_to_the_reader(void)
{
    q = open_new(MiB);
    OK(SHMQ_LOG(q, SHMQ_NOTICE, "request %d took %.3f ms for %s", 7, 0.0625, "alice"));
    OK(shmq_logf(q, SHMQ_INFO, "%-8s|%08llx|%+.2e|%g|%c|%p|%.*s", "left", 255ULL, 1e10, 0.1, 'c', NULL, 2, "abc"));
    CHECK(queue_holds("request %d took %.3f ms for %s") && queue_holds("%-8s|%08llx|%+.2e|%g|%c|%p|%.*s"));
    SAME(EXPECT("request 7 took 0.062 ms for alice")->level, SHMQ_NOTICE);
    EXPECT("left    |000000ff|+1.00e+10|0.1|c|(nil)|ab");
}

#define EIGHT(item) item, item, item, item, item, item, item, item
#define EIGHT_TIMES(text) text text text text text text text text

static void what_cannot_wait_is_formatted_at_once(void)
{
    int written = 0;
    q = open_new(MiB);
    COMPARE("");
    COMPARE("%2$s %1$d", 1, "two");
    COMPARE("%Lf %ls %lc %a %'d %#g", 1.5L, L"wide", (wint_t)'c', 1.0, 1234567, 1.0);
    COMPARE("%5000d|%*d|%.*f", 1, -5000, 2, 5000, 0.1);
    COMPARE("%2000d%2000d%2000d", 1, 2, 3);
    COMPARE(EIGHT_TIMES("%f%f"), EIGHT(DBL_MAX), EIGHT(-DBL_MAX));
    COMPARE(EIGHT_TIMES("%d%g%s%lld"), 1, .5, "a", 2LL, 3, .25, "b", 4LL, 5, 1., "c", 6LL, 7, 2., "d", 8LL, 1, .5, "a",
            2LL, 3, .25, "b", 4LL, 5, 1., "c", 6LL, 7, 2., "d", 8LL);
    COMPARE(EIGHT_TIMES("%d%d%d%d%d"), EIGHT(1), EIGHT(2), EIGHT(3), EIGHT(4), EIGHT(5));
    COMPARE("%y %5%");
    compare("ends in %");
    errno = EISDIR;
    OK(SHMQ_LOG(q, SHMQ_INFO, "four%n: %m", &written));
    SAME(written, 4);
    EXPECT("four: Is a directory");
    OK(fesetround(FE_UPWARD));
    COMPARE("%.1f %.0e", 0.21, 21.0);
}

#define NINE_DOUBLES 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5

/* A null string is noticed late, so those calls start again with the same arguments. */
static void arguments_are_found_in_registers_and_on_the_stack(void)
{
    const char *volatile none = NULL;
    q = open_new(MiB);
    COMPARE("%g", 1.5);
    COMPARE("%g %d %g", 1.5, -1, 2.5);
    COMPARE("%s %lld %d %s", "a", LLONG_MIN, INT_MIN, "b");
    COMPARE("%d %s " EIGHT_TIMES("%g ") "%g %s %g %d", 1, "a", NINE_DOUBLES, "b", 10.5, -2);
    COMPARE("%d %s " EIGHT_TIMES("%g ") "%g %s %g %d", 1, "a", NINE_DOUBLES, none, 10.5, -2);
    COMPARE("%s %g", none, 1.5);
    /* Many on the stack, and then the most that are deferred. */
    COMPARE(EIGHT_TIMES("%d") EIGHT_TIMES("%s") "%d", EIGHT(-1), EIGHT("a"), 17);
    COMPARE(EIGHT_TIMES("%d") EIGHT_TIMES("%s") "%d%s", EIGHT(-1), EIGHT("a"), 17, "18");
    COMPARE(EIGHT_TIMES("%d") EIGHT_TIMES("%s") EIGHT_TIMES("%d") EIGHT_TIMES("%s"), EIGHT(-1), EIGHT("a"), EIGHT(2), EIGHT("b"));
}

/* The pages on both sides cannot be read. */
static void compare_texts_of_length(int len)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = (char *)mmap(NULL, 3 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(mprotect(pages + page, page, PROT_READ | PROT_WRITE));
    for (size_t gap = 0; gap < 34; gap++) {
        char *text = gap % 2 ? pages + page + gap / 2 : pages + 2 * page - 1 - len - gap / 2;
        memset(pages + page, 0, page);
        for (int at = 0; at < len; at++)
            text[at] = (char)('A' + at % 58);
        COMPARE("%s|%d", text, 7);
        COMPARE_MADE(text, 0);
    }
}

static void strings_and_formats_of_any_length_and_place_are_copied_exactly(void)
{
    in_new_processes(140, compare_texts_of_length);
}

static void nothing_but_the_arguments_gets_into_the_queue(void)
{
    static const char name[] = "bob\0hidden";
    long wide;
    memcpy(&wide, "\7\0\0\0high", sizeof wide);
    q = open_new(MiB);
    for (int time = 0; time < 3; time++) {
        /* As a compiler may pass an int: with anything in the other half of its register or word. */
        OK(SHMQ_LOG(q, SHMQ_INFO, "%d %s %d", wide, name, wide));
        EXPECT("7 bob 7");
    }
    CHECK(queue_holds("bob") && !queue_holds("high") && !queue_holds("hid"));
}

static void a_call_site_notices_each_change_of_rounding(void)
{
    q = open_new(MiB);
    for (int time = 0; time < 6; time++) {
        OK(fesetround(time % 3 == 2 ? FE_UPWARD : FE_TONEAREST));
        OK(SHMQ_LOG(q, SHMQ_INFO, "%.1f", 0.21));
        EXPECT(time % 3 == 2 ? "0.3" : "0.2");
    }
}

static void the_format_and_strings_may_change_after_the_call(void)
{
    char format[] = "%s and %d", name[] = "alice";
    q = open_new(MiB);
    OK(shmq_logf(q, SHMQ_INFO, format, name, 1));
    strcpy(format, "%d or %s");
    strcpy(name, "bob");
    OK(shmq_logf(q, SHMQ_INFO, format, 2, name));
    memset(format, 0, sizeof format);
    memset(name, 0, sizeof name);
    EXPECT("alice and 1");
    EXPECT("2 or bob");
}

/* There are more formats than the library keeps plans for. */
static void a_format_is_never_taken_for_an_earlier_one_at_its_address(void)
{
    static char formats[2000][256];
    static const char *const endings[] = {"%d", "%d", "%d %s", "%d %s %g", "%x", "%d"};
    q = open_new(MiB);
    for (size_t pass = 0; pass < COUNT(endings); pass++) {
        for (int number = 0; number < rounds(2000); number++) {
            sprintf(formats[number], "%*s%s", number % 200, "", endings[pass]);
            COMPARE_MADE(formats[number], number, "text", 0.5);
        }
    }
}

static void a_precision_bounds_what_is_read(void)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = (char *)mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(mprotect(pages + page, page, PROT_NONE));
    memcpy(pages + page - 3, "end", 3);
    q = open_new(MiB);
    COMPARE("%.*s|%.3s|%.*s|", 3, pages + page - 3, pages + page - 3, 0, pages + page);
}

static void a_message_fits_or_not_by_its_rendered_length(void)
{
    q = open_new(MiB);
    const size_t most = (size_t)shmq_max_record(q);
    char *text = (char *)calloc(most + 1, 1);
    memset(text, 'x', most);
    OK(SHMQ_LOG(q, SHMQ_INFO, "%s%s", text, ""));
    SAME(next_record()->message_len, most);
    SAME(SHMQ_LOG(q, SHMQ_INFO, "%s%999d", text + 500, 1), -EMSGSIZE);
    free(text);
}

static void the_record_limit_holds_within_a_block(void)
{
    const shmq_options_t options = {.size = 8 * MiB, .max_record = 1024, .producers = LANES, .mode = 0600};
    char text[1100] = "";
    OK(shmq_create(NULL, &options));
    OK(shmq_open(NULL, "test", &q));
    for (size_t len = 0; len < 1000; len++) {
        text[len] = 'x';
        const int is_too_long = 500 + len + 1 > 1024;
        SAME(SHMQ_LOG(q, SHMQ_INFO, "%500d%s", 1, text), is_too_long ? -EMSGSIZE : 0);
        if (!is_too_long)
            SAME(next_record()->message_len, 500 + len + 1);
    }
}

static void the_macro_evaluates_each_argument_once_and_gives_the_result(void)
{
    int calls[3] = {0, 0, 0}, result;
    q = open_new(MiB);
    OK(SHMQ_LOG((calls[0]++, q), (calls[1]++, SHMQ_INFO), "%d", ++calls[2]));
    OK(SHMQ_LOG((calls[0]++, q), (calls[1]++, SHMQ_INFO), "%1$d", ++calls[2]));
    CHECK(calls[0] == 2 && calls[1] == 2 && calls[2] == 2);
    EXPECT("1");
    EXPECT("2");
    SAME(SHMQ_LOG(NULL, SHMQ_INFO, "no queue"), -EINVAL);
    SAME(SHMQ_LOG(q, 8, "no level"), -EINVAL);
    errno = EDOM;
    while ((result = SHMQ_LOG(q, SHMQ_INFO, "%s %f", "until it is full", 0.5)) == 0)
        continue;
    CHECK(result == -EAGAIN && shmq_dropped(q) == 1 && errno == EDOM);
}

static void log_from(const char *who, int number)
{
    OK(SHMQ_LOG(q, SHMQ_INFO, "%s %d %.1f", who, number, number / 2.0));
}

static volatile sig_atomic_t handled;

static void log_from_handler(int signal)
{
    (void)signal;
    if (handled < 200)
        log_from("handler", handled++);
}

static void one_call_site_serves_a_signal_handler_that_interrupts_it(void)
{
    int logged = 0, seen[2] = {0, 0};
    timer_t timer;
    const struct itimerspec period = {{0, 200 * 1000}, {0, 200 * 1000}};
    struct sigevent event;
    memset(&event, 0, sizeof event);
    event.sigev_notify = SIGEV_SIGNAL;
    event.sigev_signo = SIGUSR1;
    q = open_new(32 * MiB);
    log_from("main", logged++);
    signal(SIGUSR1, log_from_handler);
    OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
    OK(timer_settime(timer, 0, &period, NULL));
    while (handled < 200) {
        if (logged < rounds(100000))
            log_from("main", logged++);
    }
    OK(timer_delete(timer));
    for (int left = logged + 200; left > 0; left--) {
        const shmq_entry_t *entry = next_record();
        const int is_handler = entry->message[0] == 'h', number = seen[is_handler]++;
        sprintf(wanted, "%s %d %.1f", is_handler ? "handler" : "main", number, number / 2.0);
        SAME_TEXT(entry->message, entry->message_len, wanted);
    }
}

int main(void)
{
    const struct test tests[] = {
        TEST(random_formats_and_values_give_what_glibc_gives),
        TEST(random_values_with_no_flags_give_what_glibc_gives),
        TEST(the_usual_conversions_are_left_to_the_reader),
        TEST(what_cannot_wait_is_formatted_at_once),
        TEST(arguments_are_found_in_registers_and_on_the_stack),
        TEST(strings_and_formats_of_any_length_and_place_are_copied_exactly),
        TEST(nothing_but_the_arguments_gets_into_the_queue),
        TEST(a_call_site_notices_each_change_of_rounding),
        TEST(the_record_limit_holds_within_a_block),
        TEST(the_format_and_strings_may_change_after_the_call),
        TEST(a_format_is_never_taken_for_an_earlier_one_at_its_address),
        TEST(a_precision_bounds_what_is_read),
        TEST(a_message_fits_or_not_by_its_rendered_length),
        TEST(the_macro_evaluates_each_argument_once_and_gives_the_result),
        TEST(one_call_site_serves_a_signal_handler_that_interrupts_it),
    };
    return run_tests(tests, COUNT(tests));
}
