/* Formatting a message of any length without malloc. */
#ifndef SHMQ_TEXT_H
#define SHMQ_TEXT_H

#include <errno.h>
#include <stdarg.h>
#include <stddef.h>
#include <sys/mman.h>

struct text {
    char *bytes; /* `small`, or a mapping of `mapped` bytes. */
    size_t len;
    size_t mapped;
    char small[2048];
};

/* vsnprintf, with the flag of glibc's checked variants. */
typedef int printer(char *to, size_t size, int flag, const char *format, va_list arguments);

/* 0 or -errno; -EMSGSIZE beyond `most` bytes. It changes errno. Call text_free after either. */
static inline int text_format(struct text *text, size_t most, printer *print, int flag, const char *format,
                              va_list arguments)
{
    const int callers_errno = errno;
    size_t size = sizeof text->small;
    text->bytes = text->small;
    text->mapped = 0;
    for (;;) {
        va_list copy;
        va_copy(copy, arguments);
        errno = callers_errno; /* For %m. */
        const int len = print(text->bytes, size, flag, format, copy);
        va_end(copy);
        if (len < 0)
            return errno == EOVERFLOW ? -EMSGSIZE : errno == ENOMEM ? -ENOMEM : -EINVAL;
        text->len = (size_t)len;
        if (text->len < size)
            return 0;
        if (text->len > most)
            return -EMSGSIZE;
        if (text->mapped)
            return -EIO; /* An argument grew between the two passes. */
        size = text->len + 1;
        void *room = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (room == MAP_FAILED)
            return -ENOMEM;
        text->bytes = room;
        text->mapped = size;
    }
}

static inline void text_free(struct text *text)
{
    if (text->mapped)
        munmap(text->bytes, text->mapped);
}

#endif
