/* qemu-user refuses every seccomp filter. Linked with --wrap=prctl, this lets a test go on without
 * its filter, and says so: which system calls the library makes is tested on the host alone.
 */
#include <stdio.h>
#include <sys/prctl.h>

int __real_prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d);

int __wrap_prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d)
{
    if (option != PR_SET_SECCOMP)
        return __real_prctl(option, a, b, c, d);
    fputs("note: qemu-user has no seccomp, so a test runs without its filter\n", stderr);
    return 0;
}
