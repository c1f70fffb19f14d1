/* What the C tests use, for a libc that lacks it. It is given to the compiler with -include. */
#define _GNU_SOURCE
#include <elf.h>
#include <sys/syscall.h>
#include <unistd.h>

#define gettid() ((pid_t)syscall(SYS_gettid))
/* close_range has one number on every processor. */
#define closefrom(first) syscall(436, first, ~0u, 0)
#ifndef AT_MINSIGSTKSZ
#define AT_MINSIGSTKSZ 51
#endif
