/* The variadic functions of libshmq, which stable Rust cannot define. */
#define _GNU_SOURCE
#include <shmq.h>
#include <stdio.h>

#include "text.h"

SHMQ_PRINTF(4, 0) static int print(char *to, size_t size, int flag, const char *format, va_list arguments)
{
    (void)flag;
    return vsnprintf(to, size, format, arguments);
}

int shmq_vlogf(shmq_t *q, int level, const char *format, va_list arguments)
{
    if (!q || !format)
        return -EINVAL;
    const int callers_errno = errno;
    struct text text;
    int result = text_format(&text, (size_t)shmq_max_record(q), print, 0, format, arguments);
    if (result == 0)
        result = shmq_log(q, level, text.bytes, text.len);
    text_free(&text);
    errno = callers_errno;
    return result;
}

int shmq_logf(shmq_t *q, int level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int result = shmq_vlogf(q, level, format, arguments);
    va_end(arguments);
    return result;
}
