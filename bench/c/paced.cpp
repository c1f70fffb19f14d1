// Logs numbered requests in rounds of timed bursts. A -DCALL_* option chooses the call.
//
// usage: paced FILE CORE
// Quill writes to FILE from CORE, and shmq to $SHMQ_QUEUE. Each line of input is a round: "CALLS BURSTS PAUSE", the
// last in microseconds, or 0 for a flush. The answer has the nanoseconds of each burst, and then of the whole round.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

static const char *volatile path = "/index.html";

[[maybe_unused]] static void check(bool is_well, const char *cause)
{
    if (!is_well) {
        std::fprintf(stderr, "paced: %s\n", cause);
        std::exit(1);
    }
}

// A refused call needs no check: its line would be missed in the file.
#if defined CALL_CPP
#include <shmq.hpp>

struct Caller {
    shmqpp::logger logger{nullptr, "bench"};
    Caller(const char *, int) {}
    void log(int request, double ms, const char *where) { logger.info("request {} took {:.3f} ms for {}", request, ms, where); }
    void flush() { check(logger.flush(std::chrono::seconds(20)) == 0, "cannot flush"); }
};

#elif defined CALL_MACRO
#include <shmq.h>

struct Caller {
    shmq_t *q;
    Caller(const char *, int) { check(shmq_open(nullptr, "bench", &q) == 0, "cannot open the queue"); }
    void log(int request, double ms, const char *where) { SHMQ_LOG(q, SHMQ_INFO, "request %d took %.3f ms for %s", request, ms, where); }
    void flush() { check(shmq_flush(q, 20000) == 0, "cannot flush"); }
};

#elif defined CALL_WRITE
#include <fcntl.h>
#include <unistd.h>

struct Caller {
    int file;
    Caller(const char *output, int) : file(open(output, O_WRONLY | O_CREAT | O_APPEND, 0600)) {}
    void log(int request, double ms, const char *where)
    {
        char line[128];
        const int len = std::snprintf(line, sizeof line, "request %d took %.3f ms for %s\n", request, ms, where);
        check(write(file, line, len) == len, "cannot write");
    }
    void flush() {}
};

#elif defined CALL_QUILL
#include <quill/Backend.h>
#include <quill/Frontend.h>
#include <quill/LogMacros.h>
#include <quill/Logger.h>
#include <quill/sinks/FileSink.h>

struct Caller {
    quill::Logger *logger;
    Caller(const char *output, int core)
    {
        quill::BackendOptions backend;
        backend.cpu_affinity = {static_cast<uint16_t>(core)};
        quill::Backend::start(backend);
        // The columns of shmqd's text.
        const quill::PatternFormatterOptions columns{"%(time) %(log_level) %(logger)[%(process_id)]: %(message)",
                                                     "%Y-%m-%dT%H:%M:%S.%QusZ", quill::Timezone::GmtTime};
        logger = quill::Frontend::create_or_get_logger("bench", quill::Frontend::create_or_get_sink<quill::FileSink>(output),
                                                       columns, quill::ClockSourceType::CALL_QUILL);
        quill::Frontend::preallocate();
    }
    void log(int request, double ms, const char *where) { LOG_INFO(logger, "request {} took {:.3f} ms for {}", request, ms, where); }
    void flush() { logger->flush_log(); }
};
#endif

int main(int argc, char **argv)
{
    using Clock = std::chrono::steady_clock;
    check(argc == 3, "give FILE CORE");
    Caller caller(argv[1], std::atoi(argv[2]));
    int request = 0, calls, bursts, microseconds;
    while (std::scanf("%d %d %d", &calls, &bursts, &microseconds) == 3) {
        const std::chrono::microseconds pause(microseconds);
        std::vector<Clock::duration> times(bursts);
        const auto first = Clock::now();
        for (auto &time : times) {
            if (microseconds == 0)
                caller.flush();
            else if (calls == 1)
                std::this_thread::sleep_for(pause);
            else
                for (const auto end = Clock::now() + pause; Clock::now() < end;)
                    continue;
            // The first reading only warms the stopwatch up.
            Clock::now();
            const auto start = Clock::now();
            for (const int end = request + calls; request < end; request++)
                caller.log(request, request * 0.0137, path);
            time = Clock::now() - start;
        }
        caller.flush();
        times.push_back(Clock::now() - first);
        for (const auto time : times)
            std::printf("%lld ", static_cast<long long>(std::chrono::nanoseconds(time).count()));
        std::puts("");
        std::fflush(stdout);
    }
}
