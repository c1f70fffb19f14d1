// A plug-in that catches crashes, and with -DHOST a program that unloads it and then throws.
#ifdef HOST
#include <dlfcn.h>

#include <stdexcept>

int main(int, char **arguments)
{
    void *const plug_in = dlopen(arguments[1], RTLD_NOW);
    reinterpret_cast<void (*)()>(dlsym(plug_in, "work"))();
    dlclose(plug_in);
    throw std::runtime_error("from the host");
}
#else
#include <shmq.hpp>

extern "C" void work() { shmqpp::logger(nullptr, "plug-in").catch_crashes(); }
#endif
