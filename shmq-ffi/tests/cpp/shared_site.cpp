// SHMQ_LOG in an inline function whose format differs between its copies. It is built as each of the plug-ins,
// with a FORMAT and an ARGUMENT, and as their host, which loads one after another from the same path.
#include <shmq.h>

#ifndef FORMAT
#define FORMAT "the host, by a longer path: %s"
#define ARGUMENT "alice"
#define IS_HOST
#endif

// The host exports its copy of any static in here, so each plug-in gets that one, and can still be unloaded.
[[gnu::always_inline]] inline int report(shmq_t *q) { return SHMQ_LOG(q, SHMQ_INFO, FORMAT, ARGUMENT); }

extern "C" int report_thrice(shmq_t *q) { return report(q) | report(q) | report(q); }

#ifdef IS_HOST
#include <dlfcn.h>

#include <cstdio>

// usage: host PLUG_IN...
int main(int argc, char **argv)
{
    shmq_t *q;
    if (shmq_open(nullptr, nullptr, &q) != 0)
        return 1;
    for (int at = 1; at < argc; at++) {
        void *plug_in = std::rename(argv[at], "loaded.so") == 0 ? dlopen("./loaded.so", RTLD_NOW) : nullptr;
        if (!plug_in || reinterpret_cast<int (*)(shmq_t *)>(dlsym(plug_in, "report_thrice"))(q) != 0)
            return 1;
        dlclose(plug_in);
    }
    return report_thrice(q);
}
#endif
