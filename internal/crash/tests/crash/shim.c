/* Preloaded into one process, so that the machine's own clocks stay as they are.
 *
 * SHIM_WALL      a file whose number of seconds is added to CLOCK_REALTIME
 * SHIM_UPTIME    seconds added to CLOCK_BOOTTIME
 * SHIM_NO_LEASES makes every lock call fail, but for the consumer's byte
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_BOOTTIME && getenv("SHIM_UPTIME"))
        time->tv_sec += atol(getenv("SHIM_UPTIME"));
    if (clock == CLOCK_REALTIME && getenv("SHIM_WALL")) {
        char text[32] = "";
        int file = open(getenv("SHIM_WALL"), O_RDONLY);
        if (read(file, text, sizeof text - 1) > 0)
            time->tv_sec += atol(text);
        close(file);
    }
    return result;
}

int fcntl(int file, int command, ...)
{
    va_list arguments;
    va_start(arguments, command);
    struct flock *argument = va_arg(arguments, struct flock *);
    va_end(arguments);
    if ((command == F_OFD_SETLK || command == F_OFD_GETLK) && argument->l_start != 0 && getenv("SHIM_NO_LEASES")) {
        errno = ENOLCK;
        return -1;
    }
    return (int)syscall(SYS_fcntl, file, command, argument);
}
