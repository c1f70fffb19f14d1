/* A getaddrinfo for LD_PRELOAD. Each call adds a byte to $SHMQ_DIR/lookups. Any name has the
 * address that $SHMQ_DIR/address holds, and without that file the look-up fails.
 * While $SHMQ_DIR/no-threads exists, no thread can be started. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static FILE *open_in_folder(const char *name, const char *mode) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("SHMQ_DIR"), name);
    return fopen(path, mode);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    (void)name;
    FILE *lookups = open_in_folder("lookups", "a");
    fputc('.', lookups);
    fclose(lookups);

    FILE *file = open_in_folder("address", "r");
    if (!file) return EAI_AGAIN;
    char address[64];
    int has_address = fscanf(file, "%63s", address) == 1;
    fclose(file);
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return has_address ? real(address, service, hints, found) : EAI_AGAIN;
}

int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *), void *argument) {
    FILE *bar = open_in_folder("no-threads", "r");
    if (bar) {
        fclose(bar);
        return EAGAIN;
    }
    __typeof__(pthread_create) *real = dlsym(RTLD_NEXT, "pthread_create");
    return real(thread, attributes, run, argument);
}
