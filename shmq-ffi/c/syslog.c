/*
 * syslog(3) for LD_PRELOAD. libc hears of every openlog, closelog and setlogmask too, so that it
 * can take over any message that has no queue to go to.
 */
#define _GNU_SOURCE
/* A fortified <syslog.h> defines syslog itself. */
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>
#include <syslog.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <gnu/libc-version.h>
#endif

#include "capture.h"
#include "notice.h"
#include "text.h"

/* From src/syslog.rs. */
int shmq_syslog_attach(void);
const char *shmq_syslog_open_failure(void);
int shmq_syslog_enabled(const char *ident, int priority);
int shmq_syslog_defer(const char *ident, int priority, const struct message *message);
int shmq_syslog_append(const char *ident, int priority, const char *message, size_t len);

/* What glibc's fortified headers call. */
int __vsnprintf_chk(char *to, size_t size, int flag, size_t room, const char *format, va_list arguments);
void __syslog_chk(int priority, int flag, const char *format, ...);
void __vsyslog_chk(int priority, int flag, const char *format, va_list arguments);

/* The flag of a call that was not fortified. */
enum { UNCHECKED = -1 };

static const char *_Atomic ident;
static atomic_int options;
static atomic_int facility = LOG_USER;
static atomic_int mask = 0xff;

/* Calls libc's function of that name. */
#define LIBC(name, ...)                                          \
    do {                                                         \
        static __typeof__(name) *_Atomic next;                   \
        const int callers_errno = errno;                         \
        if (!next)                                               \
            next = (__typeof__(name) *)dlsym(RTLD_NEXT, #name);  \
        errno = callers_errno;                                   \
        if (next)                                                \
            next(__VA_ARGS__);                                   \
    } while (0)

/* Opens the queue before the program can drop privileges, change its root or clear its environment. */
__attribute__((constructor)) static void attach_early(void)
{
    const int hosts_errno = errno;
    if (shmq_syslog_attach() != 0)
        remember_stderr();
    errno = hosts_errno;
}

#define NOTICE_START "libshmq-syslog: messages go to /dev/log instead, and are lost if nothing listens there: "

/* Says once why there is no queue. Programs that never log, such as a script's commands, stay silent. */
static void warn_on_stderr(void)
{
    static atomic_flag is_told = ATOMIC_FLAG_INIT;
    const char *failure = shmq_syslog_open_failure();
    if (!failure || atomic_flag_test_and_set(&is_told))
        return;
    const int callers_errno = errno;
    const struct iovec line[] = {{NOTICE_START, strlen(NOTICE_START)}, {(char *)failure, strlen(failure)}, {"\n", 1}};
    write_notice(line, sizeof line / sizeof *line);
    errno = callers_errno;
}

/* The same for the system's log, as a daemon's stderr often leads nowhere. */
static void warn_in_syslog(void)
{
    static atomic_flag is_told = ATOMIC_FLAG_INIT;
    const char *failure = shmq_syslog_open_failure();
    /* With LOG_PERROR libc would write to descriptor 2, which has been told. */
    if (!failure || (options & LOG_PERROR) || atomic_flag_test_and_set(&is_told))
        return;
    const int callers_errno = errno;
    LIBC(syslog, LOG_WARNING, "libshmq-syslog: messages come here instead: %s", failure);
    errno = callers_errno;
}

#ifdef __GLIBC__
/* From 2.34 on, glibc takes a facility of 0 as LOG_KERN. Before, it meant no change. */
static int takes_facility(int given)
{
    return (given & ~LOG_FACMASK) == 0 && (given != 0 || strverscmp(gnu_get_libc_version(), "2.34") >= 0);
}

/* Like glibc, this keeps the caller's string and not a copy. */
static void set_ident(const char *given)
{
    if (given)
        ident = given;
}

static int print(char *to, size_t size, int flag, const char *format, va_list arguments)
{
    return __vsnprintf_chk(to, size, flag, size, format, arguments);
}
#else
static int takes_facility(int given) { return (given & ~LOG_FACMASK) == 0; }

/* musl copies up to 31 bytes, so the caller's string need not last. */
static void set_ident(const char *given)
{
    static char copy[32];
    ident = given ? strncpy(copy, given, sizeof copy - 1) : NULL;
}

static int print(char *to, size_t size, int flag, const char *format, va_list arguments)
{
    (void)flag;
    return vsnprintf(to, size, format, arguments);
}
#endif

void openlog(const char *new_ident, int new_options, int new_facility)
{
    set_ident(new_ident);
    options = new_options;
    if (takes_facility(new_facility))
        facility = new_facility;
    /* With a queue, libc need not connect to /dev/log. */
    if (shmq_syslog_attach() == 0)
        new_options &= ~LOG_NDELAY;
    else
        warn_on_stderr();
    LIBC(openlog, new_ident, new_options, new_facility);
}

void closelog(void)
{
    ident = NULL;
    LIBC(closelog, );
}

int setlogmask(int new_mask)
{
    LIBC(setlogmask, new_mask);
    return new_mask ? atomic_exchange(&mask, new_mask) : mask;
}

/* LOG_PERROR: "ident[pid]: message", in one write. */
static void copy_to_stderr(const char *name, char *message, size_t len)
{
    char pid[16] = "";
    if (options & LOG_PID)
        snprintf(pid, sizeof pid, "[%d]", (int)getpid());
    if (!name)
        name = program_invocation_short_name;
    const struct iovec line[] = {{(char *)name, strlen(name)}, {pid, strlen(pid)}, {": ", 2}, {message, len}, {"\n", 1}};
    while (writev(STDERR_FILENO, line, sizeof line / sizeof *line) < 0 && errno == EINTR)
        continue;
}

/* Whether the queue has dealt with a message: taken it, or counted it as dropped. */
static int is_dealt_with(int result)
{
    return result == 0 || result == -EAGAIN || result == -EUSERS;
}

/* Takes a newline off the end of the format. False if only rendering could tell whether the message ends in one. */
static int drop_final_newline(const struct plan *plan, const char *format, struct call *call)
{
    if (plan->format_len > 0 && format[plan->format_len - 1] == '\n') {
        shmq_pieces_t *stored = &call->message.stored;
        memmove(&call->pieces[2], &call->pieces[1], (stored->count++ - 1) * sizeof *call->pieces);
        call->pieces[0].iov_len -= 2;
        call->pieces[1] = (struct iovec){"", 1};
        stored->len--;
        return 1;
    }
    for (size_t at = 2; at < call->message.stored.count; at += 2) {
        const struct iovec string = call->pieces[at];
        if (string.iov_len > 0 && ((const char *)string.iov_base)[string.iov_len - 1] == '\n')
            return 0;
    }
    for (size_t at = 0; at < plan->count; at++) {
        if (plan->arguments[at] == INT && (char)call->words[at] == '\n' && strchr(format, 'c'))
            return 0;
    }
    return !strchr(format, '\n');
}

static int defer(const char *name, int priority, const char *format, va_list arguments)
{
    struct plan own;
    const struct plan *plan = format ? shmq_plan_of(format, &own) : NULL;
    if (!plan)
        return 0;
    struct call call;
    va_list copy;
    va_copy(copy, arguments);
    capture(plan, format, &copy, &call);
    va_end(copy);
    return drop_final_newline(plan, format, &call) && is_dealt_with(shmq_syslog_defer(name, priority, &call.message));
}

__attribute__((noinline)) static int format_at_once(const char *name, int priority, int flag, const char *format,
                                                    va_list arguments)
{
    const int callers_errno = errno;
    struct text text;
    int result = text_format(&text, SIZE_MAX, print, flag, format, arguments);
    if (result == 0) {
        /* As to a syslog daemon, one newline at the end is no part of the message. */
        if (text.len > 0 && text.bytes[text.len - 1] == '\n')
            text.len--;
        /* LOG_PERROR brings messages below the level here too. One that found no lane would count as dropped. */
        if (shmq_syslog_enabled(name, priority))
            result = shmq_syslog_append(name, priority, text.bytes, text.len);
    }
    const int is_done = is_dealt_with(result);
    if (is_done && (options & LOG_PERROR))
        copy_to_stderr(name, text.bytes, text.len);
    text_free(&text);
    errno = callers_errno;
    return is_done;
}

/* Whether the queue has dealt with the message. */
static int try_queue(int priority, int flag, const char *format, va_list arguments)
{
    if (shmq_syslog_attach() != 0) {
        warn_on_stderr();
        warn_in_syslog();
        return 0;
    }
    priority &= LOG_PRIMASK | LOG_FACMASK;
    if ((priority & LOG_FACMASK) == 0)
        priority |= facility;
    const char *name = ident;
    const int needs_text = options & LOG_PERROR;
    if (!needs_text && (!shmq_syslog_enabled(name, priority) || defer(name, priority, format, arguments)))
        return 1;
    return format_at_once(name, priority, flag, format, arguments);
}

static void submit(int priority, int flag, const char *format, va_list arguments)
{
    if ((mask & LOG_MASK(LOG_PRI(priority))) == 0 || try_queue(priority, flag, format, arguments))
        return;
    if (flag == UNCHECKED)
        LIBC(vsyslog, priority, format, arguments);
    else
        LIBC(__vsyslog_chk, priority, flag, format, arguments);
}

void vsyslog(int priority, const char *format, va_list arguments)
{
    submit(priority, UNCHECKED, format, arguments);
}

void __vsyslog_chk(int priority, int flag, const char *format, va_list arguments)
{
    submit(priority, flag, format, arguments);
}

void syslog(int priority, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    submit(priority, UNCHECKED, format, arguments);
    va_end(arguments);
}

void __syslog_chk(int priority, int flag, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    submit(priority, flag, format, arguments);
    va_end(arguments);
}
