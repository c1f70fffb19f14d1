/* Calls into the library's Rust and into each of its C files. */
#include <shmq.h>

int main(void)
{
    shmq_t *q;
    return shmq_open(NULL, "hello", &q) || shmq_catch_crashes(q) || SHMQ_LOG(q, SHMQ_INFO, "%d times %s", 6, "seven") ||
           shmq_logf_values(q, SHMQ_INFO, NULL, 0, "is %.1f", 42.0);
}
