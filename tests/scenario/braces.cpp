// cpp-braces QUEUE: appends what release_cases.py expects of shmq.hpp.
#include <shmq.hpp>

int main(int, char **argv)
{
    const shmqpp::logger logger(argv[1], "cpp");
    return logger.info("request {:d} took {:.3f} ms for {:>6s} {:#x}", 7, 1.5, "alice", 255) |
           logger.info({{"n", 1}}, "{} and then {:e}", 0.25, 1e10);
}
