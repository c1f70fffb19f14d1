// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Sends a program's spdlog calls to a shmq queue. See shmq.hpp(3).
//
//     spdlog::set_default_logger(shmqpp::spdlog_logger("app", "web"));
#ifndef SHMQ_SPDLOG_HPP
#define SHMQ_SPDLOG_HPP

#include <spdlog/logger.h>
#include <spdlog/sinks/sink.h>

#include <algorithm>
#include <memory>

#include "../shmq.hpp"

namespace shmqpp {

// It takes no lock. A record has the message without spdlog's pattern, and a logger's name as the field `logger`.
class spdlog_sink final : public spdlog::sinks::sink {
public:
    // Opens a queue as shmqpp::logger does.
    explicit spdlog_sink(const char *queue, const char *tag = nullptr) : logger_(queue, tag) {}

    void log(const spdlog::details::log_msg &record) override
    {
        std::string_view text(record.payload.data(), record.payload.size());
        const field name("logger", std::string_view(record.logger_name.data(), record.logger_name.size()));
        const int level = level_of(record.level);
        const int result = shmq_log_values(logger_.handle(), level, text.data(), text.size(), &name, name.text_len != 0);
        if (result == -EMSGSIZE) {
            // spdlog has nobody to tell, so this keeps what surely fits, and says how long the whole was.
            const field values[] = {{"truncated_from", text.size()}, name};
            const auto limit = static_cast<std::size_t>(shmq_max_record(logger_.handle()));
            const bool has_name = name.text_len != 0 && name.text_len < limit / 2;
            std::size_t kept = std::min(text.size(), limit - 80 - (has_name ? name.text_len : 0));
            for (int back = 0; back < 3 && kept < text.size() && (text[kept] & 0xc0) == 0x80; back++)
                kept--; // It would have cut a character.
            text = text.substr(0, kept);
            shmq_log_values(logger_.handle(), level, text.data(), text.size(), values, has_name ? 2 : 1);
        }
    }

    // A record is safe once it is appended.
    void flush() override {}
    void set_pattern(const std::string &) override {}
    void set_formatter(std::unique_ptr<spdlog::formatter>) override {}

private:
    shmqpp::logger logger_;

    static int level_of(spdlog::level::level_enum level)
    {
        return level >= spdlog::level::critical ? SHMQ_CRIT
               : level == spdlog::level::err    ? SHMQ_ERR
               : level == spdlog::level::warn   ? SHMQ_WARNING
               : level == spdlog::level::info   ? SHMQ_INFO
                                                : SHMQ_DEBUG;
    }
};

// A logger without a name, like spdlog's default one, that has this sink alone.
inline std::shared_ptr<spdlog::logger> spdlog_logger(const char *queue, const char *tag = nullptr)
{
    return std::make_shared<spdlog::logger>("", std::make_shared<spdlog_sink>(queue, tag));
}

} // namespace shmqpp

#endif
