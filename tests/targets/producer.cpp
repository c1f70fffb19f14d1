// Logs each type whose size depends on the target, and prints what a stream makes of the same.
#include <iostream>
#include <limits>
#include <shmq.hpp>

template <class T> void log_limits(shmqpp::logger &logger)
{
    for (const T number : {std::numeric_limits<T>::min(), static_cast<T>(3000000000u), std::numeric_limits<T>::max()}) {
        const void *pointer = reinterpret_cast<const void *>(static_cast<std::uintptr_t>(number) | 1);
        logger.info("{} {} {} {}", number, 0.5, "text", pointer);
        std::cout << number << " 0.5 text " << pointer << '\n';
    }
}

int main()
{
    shmqpp::logger logger(nullptr, "c++");
    log_limits<long>(logger);
    log_limits<unsigned long>(logger);
    log_limits<std::size_t>(logger);
    log_limits<std::ptrdiff_t>(logger);
    log_limits<long long>(logger);
}
