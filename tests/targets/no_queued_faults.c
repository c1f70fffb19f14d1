/*
 * qemu-user takes a fault that a program queues for itself for one of its own, and aborts. So this replaces libc's
 * `syscall` and denies that call, as a sandbox may. The crash handler then raises the signal instead.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

static long (*libc_syscall)(long, ...);

__attribute__((constructor)) static void find_libc_syscall(void) { *(void **)&libc_syscall = dlsym(RTLD_NEXT, "syscall"); }

long syscall(long number, ...)
{
    if (number == SYS_rt_tgsigqueueinfo) {
        errno = ENOSYS;
        return -1;
    }
    long words[6];
    va_list arguments;
    va_start(arguments, number);
    for (int at = 0; at < 6; at++)
        words[at] = va_arg(arguments, long);
    va_end(arguments);
    return libc_syscall(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}
