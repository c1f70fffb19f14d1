/* Logs through syslog(3), which a preload takes over, and then crashes. */
#include <shmq.h>
#include <string.h>
#include <syslog.h>

int main(void)
{
    char ident[] = "first";
    openlog(ident, 0, LOG_DAEMON);
#ifndef __GLIBC__
    /* musl has made a copy. */
    strcpy(ident, "later");
#endif
    syslog(LOG_INFO, "%lu deferred", 3000000000ul);
    syslog(LOG_INFO, "%.1Lf at once", 1.5L);
    shmq_t *q;
    if (shmq_open(NULL, "second", &q) || shmq_catch_crashes(q))
        return 1;
    *(volatile int *)strchr(ident, '?') = 0;
}
