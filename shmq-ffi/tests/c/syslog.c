/* syslog(3) with libshmq-syslog.so preloaded. No test may open a socket, so none reaches a real log. */
#undef _FORTIFY_SOURCE
#include "fixture.h"

#include "filter.h"
#include <fcntl.h>
#include <gnu/libc-version.h>
#include <syslog.h>

void __syslog_chk(int priority, int flag, const char *format, ...);
void __vsyslog_chk(int priority, int flag, const char *format, va_list arguments);

static void expect_logged(const char *tag, int level, const char *facility, const char *message)
{
    const shmq_entry_t *entry = EXPECT(message);
    SAME_TEXT(entry->tag, entry->tag_len, tag);
    SAME(entry->level, level);
    expect_field(entry, 0, "facility", facility);
}

static void ident_and_facility_follow_openlog_and_closelog(void)
{
    create_queue(MiB);
    syslog(LOG_ERR, "%s %d\n", "default", 1);
    openlog("mailer", LOG_PID | LOG_NDELAY, LOG_MAIL);
    syslog(LOG_INFO, "opened\n\n");
    syslog(LOG_LOCAL7 | LOG_DEBUG, "own facility");
    openlog(NULL, 0, -1);
    syslog(LOG_EMERG, "kept");
    closelog();
    syslog(LOG_NOTICE, "closed");
    openlog("zero", 0, 0);
    syslog(LOG_NOTICE, "as in glibc");
    expect_logged(program_invocation_short_name, LOG_ERR, "user", "default 1");
    expect_logged("mailer", LOG_INFO, "mail", "opened\n");
    expect_logged("mailer", LOG_DEBUG, "local7", "own facility");
    expect_logged("mailer", LOG_EMERG, "mail", "kept");
    expect_logged(program_invocation_short_name, LOG_NOTICE, "mail", "closed");
    expect_logged("zero", LOG_NOTICE, strverscmp(gnu_get_libc_version(), "2.34") >= 0 ? "kern" : "mail", "as in glibc");
}

static void one_final_newline_is_left_out_wherever_it_comes_from(void)
{
    create_queue(MiB);
    syslog(LOG_INFO, "%s", "string\n");
    syslog(LOG_INFO, "character%c", '\n');
    syslog(LOG_INFO, "format\n%s", "");
    syslog(LOG_INFO, "%s\n", "both\n");
    syslog(LOG_INFO, "%.2s", "no\n");
    EXPECT("string");
    EXPECT("character");
    EXPECT("format");
    EXPECT("both\n");
    EXPECT("no");
}

static void formatting_is_left_to_the_reader(void)
{
    create_queue(MiB);
    syslog(LOG_INFO, "request %d took %.3f ms for %s\n", 7, 0.25, "alice");
    CHECK(queue_holds("request %d took %.3f ms for %s"));
    expect_field(EXPECT("request 7 took 0.250 ms for alice"), 0, "facility", "user");
}

static void log_through_lists(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsyslog(LOG_INFO, format, arguments);
    va_end(arguments);
    va_start(arguments, format);
    __vsyslog_chk(LOG_INFO, 1, format, arguments);
    va_end(arguments);
}

static void every_entry_point_formats_percent_m_and_keeps_errno(void)
{
    create_queue(MiB);
    errno = EISDIR;
    syslog(LOG_INFO, "%d%%m: %m", 7);
    __syslog_chk(LOG_INFO, 1, "%d%%m: %m", 7);
    log_through_lists("%d%%m: %m", 7);
    SAME(errno, EISDIR);
    for (int left = 4; left > 0; left--)
        EXPECT("7%m: Is a directory");
}

static void the_mask_holds_messages_back(void)
{
    create_queue(MiB);
    SAME(setlogmask(LOG_UPTO(LOG_WARNING)), 0xff);
    SAME(setlogmask(0), LOG_UPTO(LOG_WARNING));
    syslog(LOG_NOTICE, "masked");
    syslog(LOG_DAEMON | LOG_WARNING, "passed");
    EXPECT("passed");
    EXPECT_END();
}

static void log_perror_copies_to_stderr(void)
{
    char printed[100], wanted[100];
    create_queue(MiB);
    dup2(open("stderr", O_RDWR | O_CREAT, 0600), 2);
    syslog(LOG_INFO, "quiet");
    openlog("loud", LOG_PERROR, LOG_USER);
    syslog(LOG_INFO, "one\n");
    openlog("loud", LOG_PERROR | LOG_PID, LOG_USER);
    syslog(LOG_INFO, "two");
    sprintf(wanted, "loud: one\nloud[%d]: two\n", (int)getpid());
    SAME_TEXT(printed, (size_t)pread(2, printed, sizeof printed, 0), wanted);
    EXPECT("quiet");
    EXPECT("one");
    EXPECT("two");
}

static void a_long_message_is_whole_and_an_oversized_one_says_that_it_was_cut(void)
{
    char ident[100] = "";
    create_queue(8 * MiB);
    openlog(memset(ident, 'i', 99), 0, LOG_AUTHPRIV);
    syslog(LOG_INFO, "%100000d", 1);
    syslog(LOG_INFO, "%2000000d", 1);
    const shmq_entry_t *entry = next_record();
    CHECK(entry->message_len == 100000 && entry->message[99999] == '1' && entry->tag_len == 64);
    entry = next_record();
    CHECK(entry->message_len > MiB - 100);
    expect_field(entry, 1, "truncated_from", "2000000");
}

static void a_full_queue_counts_the_messages_that_it_refuses(void)
{
    uint64_t accounted = 0, lost = 0;
    char text[1000] = "";
    memset(text, 'x', sizeof text - 1);
    create_queue(MiB);
    for (int left = 2000; left > 0; left--)
        syslog(LOG_INFO, left % 2 ? "%s" : "%s%m", text);
    for (const shmq_entry_t *entry; (entry = next_within(0));) {
        accounted += entry->kind == SHMQ_RECORD ? 1 : entry->lost;
        lost += entry->lost;
    }
    CHECK(accounted == 2000 && lost > 0);
}

/* C has no call for it, so this writes the header's two words as docs/format.md has them. */
static void set_first_level(uint64_t level)
{
    const uint64_t whole_queue = 0x006c6576656c7300;
    const uint64_t generation_and_setting[] = {1, ~level << 61 | whole_queue | level};
    const int file = open("q", O_WRONLY);
    SAME(pwrite(file, generation_and_setting, sizeof generation_and_setting, 64), sizeof generation_and_setting);
    close(file);
}

static void a_message_below_the_level_is_no_drop_when_every_lane_is_taken(void)
{
    char printed[100];
    shmq_t *q = open_new(MiB);
    shmq_producer_t *taken[LANES];
    for (int at = 0; at < LANES; at++)
        taken[at] = open_producer(q);
    set_first_level(LOG_ERR);
    syslog(LOG_INFO, "quiet");
    const int real_stderr = dup(2), copies = open("stderr", O_RDWR | O_CREAT, 0600);
    dup2(copies, 2);
    openlog("loud", LOG_PERROR, LOG_USER);
    syslog(LOG_INFO, "below");
    syslog(LOG_ERR, "refused");
    dup2(real_stderr, 2);
    SAME_TEXT(printed, (size_t)pread(copies, printed, sizeof printed, 0), "loud: below\nloud: refused\n");
    const shmq_entry_t *entry = next_within(PATIENCE_MS);
    CHECK(entry && entry->kind == SHMQ_DROPPED);
    SAME(entry->lost, 1);
    for (int at = 0; at < LANES; at++)
        shmq_producer_close(taken[at]);
    shmq_close(q);
}

static void a_child_logs_under_its_own_pid_with_the_environment_cleared(void)
{
    create_queue(MiB);
    openlog("family", 0, LOG_DAEMON);
    const pid_t child = spawn();
    if (child == 0) {
        clearenv();
        syslog(LOG_INFO, "child");
        _exit(0);
    }
    OK(await(child));
    SAME(EXPECT("child")->pid, child);
}

static void messages_follow_the_queue_to_a_new_file(void)
{
    create_queue(MiB);
    syslog(LOG_INFO, "first file");
    EXPECT("first file");
    OK(unlink("q"));
    shmq_consumer_close(consumer());
    the_consumer = NULL, batch_len = 0;
    create_queue(2 * MiB);
    openlog("mailer", 0, LOG_MAIL);
    syslog(LOG_INFO, "file %d", 2);
    expect_logged("mailer", LOG_INFO, "mail", "file 2");
}

int main(void)
{
    const int denied[] = {SYS_socket};
    filter_calls(denied, COUNT(denied), SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
    const struct test tests[] = {
        TEST(ident_and_facility_follow_openlog_and_closelog),
        TEST(one_final_newline_is_left_out_wherever_it_comes_from),
        TEST(formatting_is_left_to_the_reader),
        TEST(every_entry_point_formats_percent_m_and_keeps_errno),
        TEST(the_mask_holds_messages_back),
        TEST(log_perror_copies_to_stderr),
        TEST(a_long_message_is_whole_and_an_oversized_one_says_that_it_was_cut),
        TEST(a_full_queue_counts_the_messages_that_it_refuses),
        TEST(a_message_below_the_level_is_no_drop_when_every_lane_is_taken),
        TEST(a_child_logs_under_its_own_pid_with_the_environment_cleared),
        TEST(messages_follow_the_queue_to_a_new_file),
    };
    return run_tests(tests, COUNT(tests));
}
