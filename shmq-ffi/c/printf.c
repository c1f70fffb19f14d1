/* The variadic functions of libshmq, which stable Rust cannot define. */
#define _GNU_SOURCE
#include <shmq.h>
#include <stdio.h>

#include "capture.h"
#include "text.h"

/* `Fields` in src/printf/mod.rs: the caller's, and where the call is, unless `file` is NULL. */
struct fields {
    const shmq_value_t *values;
    size_t count;
    const char *file, *function;
    int line;
};

/* From there too. The first gives 0, -errno or FORMAT_AT_ONCE. `fields` may be NULL. */
__attribute__((visibility("hidden"))) int shmq_append_printf(shmq_t *q, int level, const struct message *message,
                                                             const struct fields *fields);
__attribute__((visibility("hidden"))) int shmq_append_printed(shmq_t *q, int level, const char *text, size_t len,
                                                              const struct fields *fields);

SHMQ_PRINTF(4, 0) static int print(char *to, size_t size, int flag, const char *format, va_list arguments)
{
    (void)flag;
    return vsnprintf(to, size, format, arguments);
}

/* Not inlined, so that a deferred call needs little stack. */
__attribute__((noinline)) SHMQ_PRINTF(4, 0) static int log_at_once(shmq_t *q, int level, const struct fields *fields,
                                                                   const char *format, va_list arguments)
{
    const int callers_errno = errno;
    struct text text;
    int result = text_format(&text, (size_t)shmq_max_record(q), print, 0, format, arguments);
    if (result == 0)
        result = fields ? shmq_append_printed(q, level, text.bytes, text.len, fields) : shmq_log(q, level, text.bytes, text.len);
    text_free(&text);
    errno = callers_errno;
    return result;
}

__attribute__((always_inline)) static inline int defer(shmq_t *q, int level, const struct fields *fields,
                                                       const char *format, va_list *arguments)
{
    const int is_enabled = format ? shmq_enabled_quickly(q, level) : -EINVAL;
    if (is_enabled <= 0)
        return is_enabled;
    struct plan own;
    const struct plan *plan = shmq_plan_of(format, &own);
    if (!plan)
        return FORMAT_AT_ONCE;
    struct call call;
    capture(plan, format, arguments, &call);
    return shmq_append_printf(q, level, &call.message, fields);
}

int shmq_vlogf(shmq_t *q, int level, const char *format, va_list arguments)
{
    va_list copy;
    va_copy(copy, arguments);
    const int result = defer(q, level, NULL, format, &copy);
    va_end(copy);
    return result == FORMAT_AT_ONCE ? log_at_once(q, level, NULL, format, arguments) : result;
}

/* There src/printf/usual.rs has the entries of these two, and passes on what it does not append itself. */
#if defined __x86_64__ && defined __LP64__
#define shmq_logf __attribute__((visibility("hidden"))) shmq_logf_general
#define shmq_log_site __attribute__((visibility("hidden"))) shmq_log_site_general
#endif

#define LOG_THE_REST_AND_RETURN(q, level, fields, format)          \
    va_list arguments;                                             \
    va_start(arguments, format);                                   \
    int result = defer(q, level, fields, format, &arguments);      \
    va_end(arguments);                                             \
    if (result == FORMAT_AT_ONCE) {                                \
        va_start(arguments, format);                               \
        result = log_at_once(q, level, fields, format, arguments); \
        va_end(arguments);                                         \
    }                                                              \
    return result

int shmq_logf(shmq_t *q, int level, const char *format, ...)
{
    LOG_THE_REST_AND_RETURN(q, level, NULL, format);
}

/* A site in an inline function may be shared by calls with different formats, so nothing can be kept there. */
int shmq_log_site(shmq_t *q, int level, shmq_site_t *site, const char *format, ...)
{
    (void)site;
    LOG_THE_REST_AND_RETURN(q, level, NULL, format);
}

int shmq_logf_values(shmq_t *q, int level, const shmq_value_t *values, size_t count, const char *format, ...)
{
    const struct fields fields = {values, count, NULL, NULL, 0};
    LOG_THE_REST_AND_RETURN(q, level, &fields, format);
}

int shmq_logf_at(shmq_t *q, int level, const char *file, int line, const char *function, const shmq_value_t *values,
                 size_t count, const char *format, ...)
{
    const struct fields fields = {values, count, file, function, line};
    LOG_THE_REST_AND_RETURN(q, level, &fields, format);
}
