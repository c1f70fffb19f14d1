/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * libshmq: append to a shmq queue, or consume one. See libshmq(3).
 *
 * A function returns 0 or a count, or else -errno. None changes errno. A NULL or an argument out
 * of range gives -EINVAL; a pointer that comes with a length of 0 may be NULL. A timeout is in
 * milliseconds, and -1 means for ever. A level is syslog's, 0 to 7.
 *
 * A queue is a path if it holds a '/', and otherwise a name; NULL means $SHMQ_QUEUE.
 */
#ifndef SHMQ_H
#define SHMQ_H

#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#define SHMQ_PRINTF(string, first) __attribute__((__format__(__printf__, string, first)))
#else
#define SHMQ_PRINTF(string, first)
#endif

/* Saves a jump in each call. */
#if defined __GNUC__ && __GNUC__ >= 6 && !defined __clang__
#define SHMQ_HOT __attribute__((__noplt__))
#else
#define SHMQ_HOT
#endif

#ifdef __cplusplus
#define SHMQ_CAST(type, value) static_cast<type>(value)
#else
#define SHMQ_CAST(type, value) ((type)(value))
#endif

#if defined __cplusplus && __cplusplus >= 201103L
#define SHMQ_NULL_ nullptr
#else
#define SHMQ_NULL_ NULL
#endif

/* The release that this header belongs to. shmq_version() gives the library's. */
#define SHMQ_VERSION_MAJOR 0
#define SHMQ_VERSION_MINOR 2
#define SHMQ_VERSION_PATCH 0

/* Levels, equal to LOG_EMERG to LOG_DEBUG. A plain append has SHMQ_INFO. */
enum { SHMQ_EMERG, SHMQ_ALERT, SHMQ_CRIT, SHMQ_ERR, SHMQ_WARNING, SHMQ_NOTICE, SHMQ_INFO, SHMQ_DEBUG };

/* A key and a value: any bytes, with no NUL at the end. */
typedef struct shmq_field {
    const char *key;
    size_t key_len;
    const char *value;
    size_t value_len;
} shmq_field_t;

/* The field made of two C strings. A NULL is an empty string. */
static inline shmq_field_t shmq_text_field(const char *key, const char *value)
{
    shmq_field_t field = {key, key ? strlen(key) : 0, value, value ? strlen(value) : 0};
    return field;
}

/* ---- Queues ---- */

/* Flags of shmq_options_t. */
enum {
    SHMQ_TICKET_ORDER = 1, /* Faster than clock order, but a record's time is when it was drained. */
    SHMQ_SET_GROUP = 2,    /* Give the file to `group`. */
    SHMQ_QUICK_ORDER = 4   /* Faster than clock order, but threads within 5 microseconds may swap places. */
};

/* Start from all zeros: 0 means the default. */
typedef struct shmq_options {
    uint64_t size;        /* Of the file, in bytes: 32 MiB. */
    uint64_t max_record;  /* In bytes, from 1 KiB: 1 MiB, or less in a small queue. */
    uint32_t producers;   /* Appends in progress at once: one for each 16 KiB, from 16 to 1,024. */
    uint32_t mode;        /* Permission bits, whatever the umask: 0660. */
    uint32_t group;
    uint32_t flags;
    uint64_t reserved[4]; /* Must be 0. */
} shmq_options_t;

/* Creates a queue, or gives -EEXIST. NULL options mean the defaults. */
int shmq_create(const char *queue, const shmq_options_t *options);

/* Removes a queue, or gives -EBUSY if it is open anywhere or holds records. */
int shmq_remove(const char *queue);

/* ---- Appending from any thread ---- */

/* Serves every thread, and the child after fork. */
typedef struct shmq shmq_t;

/*
 * Opens a queue that exists; no consumer has to be running. Records carry `tag`, of 64 bytes at
 * most; NULL means the program's name. On failure *out is NULL and shmq_last_error() says why.
 */
int shmq_open(const char *queue, const char *tag, shmq_t **out);

/* The same, but a queue that is not there is created first, as by shmq_create. Racing callers get one queue. */
int shmq_open_or_create(const char *queue, const char *tag, const shmq_options_t *options, shmq_t **out);

/*
 * Has q move to the new file when its queue is removed or replaced. No other thread may be using q during this call.
 * The append that moves it blocks, so appends are then neither wait-free nor safe in a signal handler, and each
 * costs a little more. A shmq_producer_t stays in its file.
 */
int shmq_follow(shmq_t *q);

/* Frees the handle, which no other thread may be using. Its records stay. NULL is ignored. */
void shmq_close(shmq_t *q);

/*
 * Appends one record, wait-free. This and every other append can fail with:
 *   -EAGAIN    the queue is full; the record is counted as dropped
 *   -EUSERS    there is no lane to take or to borrow; counted as dropped
 *   -ESTALE    the queue was removed, and nobody drains it any more; counted as dropped
 *   -EMSGSIZE  the record, or the batch, would not fit even in an empty queue
 *   -EIO       the arguments changed during the call, or the lane was overwritten
 *
 * A signal handler may append, even in the middle of another append, if its thread has appended
 * before. That does not go for a message that is formatted at once, which is as safe as vsnprintf.
 */
int shmq_append(shmq_t *q, const void *data, size_t len);

/* Waits for room, or a lane, first. After the timeout it gives -EAGAIN and counts the record as dropped. */
int shmq_append_wait(shmq_t *q, const void *data, size_t len, int timeout_ms);

/* Appends one record, gathered from `count` pieces. */
int shmq_appendv(shmq_t *q, const struct iovec *pieces, size_t count);

/* Appends `count` records in one step: all of them or none. */
int shmq_append_batch(shmq_t *q, const struct iovec *records, size_t count);

/* Appends a record with a level. */
int shmq_log(shmq_t *q, int level, const char *message, size_t len);

/* Appends a record with a level and `count` fields. */
int shmq_log_fields(shmq_t *q, int level, const char *message, size_t len, const shmq_field_t *fields, size_t count);

/*
 * 1 if a record of this level would be appended, and 0 if it is below the level that `shmq level`
 * has set. An append below the level returns 0, and does not count as dropped.
 */
int shmq_enabled(const shmq_t *q, int level) SHMQ_HOT;

/*
 * Appends a record formatted as by printf. The call copies the format and the arguments, and the
 * reader renders them. What cannot wait, such as %m, is formatted at once: see shmq_logf(3).
 * No message is cut short.
 */
int shmq_logf(shmq_t *q, int level, const char *format, ...) SHMQ_PRINTF(3, 4) SHMQ_HOT;
int shmq_vlogf(shmq_t *q, int level, const char *format, va_list arguments) SHMQ_PRINTF(3, 0);

/* What SHMQ_LOG called in release 0.2.0: shmq_logf, with a site that is ignored. */
typedef struct shmq_site {
    uint64_t reserved[12];
} shmq_site_t;
int shmq_log_site(shmq_t *q, int level, shmq_site_t *site, const char *format, ...) SHMQ_PRINTF(4, 5) SHMQ_HOT;

#ifdef __GNUC__
/* For SHMQ_LOG and shmq.hpp alone: shmq_enabled, with no call while nobody has set a level since the last. */
static inline int shmq_enabled_quickly(const shmq_t *q, int level)
{
    /* How a handle begins. */
    struct shmq_level_cache {
        const uint64_t *changes; /* The queue's count of changes of level. */
        uint64_t seen;           /* That count as last seen, shifted by 8, and below it the level at that time. */
    };
    if (__builtin_expect(q && level >= SHMQ_EMERG && level <= SHMQ_DEBUG, 1)) {
        const void *const start = q;
        const struct shmq_level_cache *cache = SHMQ_CAST(const struct shmq_level_cache *, start);
        const uint64_t least = __atomic_load_n(&cache->seen, __ATOMIC_RELAXED) ^
                               __atomic_load_n(cache->changes, __ATOMIC_RELAXED) << 8;
        if (__builtin_expect(least <= SHMQ_DEBUG, 1))
            return level <= SHMQ_CAST(int, least);
    }
    return shmq_enabled(q, level);
}
#endif

/* For the macros alone: shmq_logf_values, with the fields file, line and function after the others. */
struct shmq_value;
int shmq_logf_at(shmq_t *q, int level, const char *file, int line, const char *function, const struct shmq_value *values,
                 size_t count, const char *format, ...) SHMQ_PRINTF(8, 9);

/*
 * SHMQ_LOG(q, level, format, ...) is shmq_logf for a literal format. It evaluates q and level
 * once, and the other arguments once, or not at all below the level. So does
 * SHMQ_LOG_VALUES(q, level, values, count, format, ...), which is shmq_logf_values.
 *
 * If SHMQ_LOCATIONS is defined before this header, both add the fields file, line and function.
 */
#ifdef SHMQ_LOCATIONS
#define SHMQ_HERE_ __FILE__, __LINE__, __func__
#define SHMQ_LOG(q, level, ...) SHMQ_LOG_VALUES(q, level, SHMQ_NULL_, 0, __VA_ARGS__)
#else
#define SHMQ_HERE_ SHMQ_NULL_, 0, SHMQ_NULL_
#define SHMQ_LOG(q, level, ...) SHMQ_IF_ENABLED_(shmq_logf, q, level, "" __VA_ARGS__)
#endif
#define SHMQ_LOG_VALUES(q, level, values, count, ...) \
    SHMQ_IF_ENABLED_(shmq_logf_at, q, level, SHMQ_HERE_, values, count, "" __VA_ARGS__)

#if defined __GNUC__ && defined __cplusplus && __cplusplus >= 201103L
extern "C++" {
/*
 * For the macros alone. No compiler expands a parameter pack in a statement expression, and a lambda would change
 * __func__. So q and level go from the macro's condition to its branches by way of the thread, before any argument is
 * evaluated. A signal handler in between leaves that as it was, and an optimiser does away with it.
 */
struct shmq_call {
    shmq_t *q;
    int level, enabled;
    const shmq_call *outer;

    /* Hidden, or g++ would keep a plug-in loaded for its sake. */
    __attribute__((__visibility__("hidden"))) static const shmq_call *&shmq_pending_()
    {
        static __thread const shmq_call *call;
        return call;
    }

    __attribute__((__always_inline__)) bool shmq_begin_()
    {
        enabled = shmq_enabled_quickly(q, level);
        outer = shmq_pending_();
        shmq_pending_() = this;
        return enabled > 0;
    }

    __attribute__((__always_inline__)) static shmq_call shmq_take_()
    {
        const shmq_call call = *shmq_pending_();
        shmq_pending_() = call.outer;
        return call;
    }

    __attribute__((__always_inline__)) static int shmq_result_() { return shmq_take_().enabled; }

#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wformat-nonliteral"
#pragma GCC diagnostic ignored "-Wformat-security"
#pragma GCC diagnostic ignored "-Wdouble-promotion"
    template <class... Args> __attribute__((__always_inline__)) int shmq_logf_(const char *format, Args... arguments) const
    {
        return shmq_logf(q, level, format, arguments...);
    }

    template <class... Args>
    __attribute__((__always_inline__)) int shmq_logf_at_(const char *file, int line, const char *function,
                                                         const struct shmq_value *values, size_t count, const char *format,
                                                         Args... arguments) const
    {
        return shmq_logf_at(q, level, file, line, function, values, count, format, arguments...);
    }
#pragma GCC diagnostic pop
};

static inline shmq_call shmq_new_call(shmq_t *q, int level) { return shmq_call{q, level, 0, nullptr}; }
}
/* The first call is never made. It has the compiler check the format. */
#define SHMQ_IF_ENABLED_(function, q, level, ...)                                                  \
    (false                                     ? ::function(nullptr, 0, __VA_ARGS__)               \
     : ::shmq_new_call(q, level).shmq_begin_() ? ::shmq_call::shmq_take_().function##_(__VA_ARGS__) \
                                               : ::shmq_call::shmq_result_())
#elif defined __GNUC__
#define SHMQ_IF_ENABLED_(function, q, level, ...)                                        \
    __extension__({                                                                      \
        shmq_t *const shmq_q_ = (q);                                                     \
        const int shmq_level_ = (level);                                                 \
        const int shmq_enabled_ = shmq_enabled_quickly(shmq_q_, shmq_level_);            \
        shmq_enabled_ > 0 ? function(shmq_q_, shmq_level_, __VA_ARGS__) : shmq_enabled_; \
    })
#else
/* Without statement expressions, the arguments are evaluated below the level too. */
#define SHMQ_IF_ENABLED_(function, q, level, ...) function(q, level, __VA_ARGS__)
#endif

/* Waits until the consumer has acknowledged all that this process appended through q, or gives -ETIMEDOUT. */
int shmq_flush(shmq_t *q, int timeout_ms);

/* How many of the records that this process gave to q were dropped. */
int64_t shmq_dropped(const shmq_t *q);

/* The largest record that the queue takes, in bytes. */
int64_t shmq_max_record(const shmq_t *q);

/* ---- Appending from one thread ---- */

/* A lane for one thread at a time: the fastest way to append. It also serves the child after fork. */
typedef struct shmq_producer shmq_producer_t;

/* Takes a lane of q's queue, or gives -EUSERS. A NULL tag means q's. It may outlive q. */
int shmq_producer_open(shmq_t *q, const char *tag, shmq_producer_t **out);

/* Gives the lane back, and abandons a reservation. NULL is ignored. */
void shmq_producer_close(shmq_producer_t *p);

/* Like shmq_append, shmq_append_batch, shmq_log_fields, shmq_flush and shmq_dropped. */
int shmq_producer_append(shmq_producer_t *p, const void *data, size_t len);
int shmq_producer_append_batch(shmq_producer_t *p, const struct iovec *records, size_t count);
int shmq_producer_log(shmq_producer_t *p, int level, const char *message, size_t len, const shmq_field_t *fields,
                      size_t count);
int shmq_producer_flush(shmq_producer_t *p, int timeout_ms);
int64_t shmq_producer_dropped(const shmq_producer_t *p);

/*
 * Points *out at `len` bytes to write a record in. It fails as an append does. Until the commit or
 * the abandon, other calls on p give -EBUSY; nobody else is held up. A forked child must not write
 * to a reservation of its parent's.
 *
 * Bytes that would cross the end of a block are private, and the commit copies them. By default a block
 * has 16 KiB, so a reservation of that much or more is always copied.
 */
int shmq_producer_reserve(shmq_producer_t *p, size_t len, void **out);

/* Publishes the first `len` reserved bytes. After -EINVAL the reservation stands. */
int shmq_producer_commit(shmq_producer_t *p, int level, size_t len);

/* Gives the reserved bytes back. Nothing counts as dropped. */
int shmq_producer_abandon(shmq_producer_t *p);

/* ---- Consuming ---- */

/* The queue's one consumer, for one thread at a time. It does not serve a forked child. */
typedef struct shmq_consumer shmq_consumer_t;

/* Kinds of entry. Any but SHMQ_RECORD, now or in a later release, reports missing records. */
enum {
    SHMQ_RECORD,
    SHMQ_DROPPED, /* The queue refused them. */
    SHMQ_DAMAGED  /* Their lane was overwritten; the count is an estimate. */
};

/* One item of a batch. The library owns it, and later releases may add members at its end. */
typedef struct shmq_entry {
    int kind;
    int level;           /* SHMQ_WARNING for a loss. */
    uint64_t lost;       /* How many records are missing here; 0 for a record. */
    uint64_t time_ns;    /* Since 1970. */
    const char *message; /* Any bytes, with no NUL at the end; empty for a loss. */
    size_t message_len;
    const char *tag;     /* Likewise. */
    size_t tag_len;
    const shmq_field_t *fields;
    size_t field_count;
    uint32_t pid;
    uint32_t tid;
    uint32_t uid;
} shmq_entry_t;

/* Becomes the consumer, or gives -EBUSY; shmq_last_error() then says who is. */
int shmq_consumer_open(const char *queue, shmq_consumer_t **out);

/* Puts back what is not acknowledged, and lets another consumer in. NULL is ignored. */
void shmq_consumer_close(shmq_consumer_t *c);

/*
 * Puts back the last batch, and waits until there are entries, or gives -ETIMEDOUT. Signals do not end it, but
 * shmq_consumer_wake does, with -EINTR.
 */
int shmq_consumer_wait(shmq_consumer_t *c, int timeout_ms);

/*
 * The same for requests and replies. While records flow, shmq_consumer_wait() naps for up to 1 ms between looks.
 * This sleeps at once, and the next append wakes it, which costs that append a system call.
 */
int shmq_consumer_wait_promptly(shmq_consumer_t *c, int timeout_ms);

/*
 * A descriptor for poll and epoll, which is readable while there are entries. It also becomes so after
 * shmq_consumer_wake, and every two seconds for the queue's upkeep: call shmq_consumer_take, which may give 0.
 * It belongs to c, so do not read or close it. The first call puts back the last batch and starts a thread.
 */
int shmq_consumer_fd(shmq_consumer_t *c);

/*
 * Ends c's wait, or else the next one. If c has a descriptor, it makes that readable, and a take answers it too.
 * Any thread or signal handler may call this, until c is closed.
 */
int shmq_consumer_wake(shmq_consumer_t *c);

/*
 * Puts back the last batch, and takes the oldest entries: `most` at most, which must not be 0, and
 * 256 KiB at most unless one record is larger. Returns how many, which may be 0. It never waits.
 */
int shmq_consumer_take(shmq_consumer_t *c, size_t most);

/* Points *out at the batch's next entry and returns 1, or returns 0 at its end. The entry lasts until the next call on c. */
int shmq_consumer_next(shmq_consumer_t *c, const shmq_entry_t **out);

/* Takes the batch's first `count` entries out of the queue, in one step, and puts the rest back. */
int shmq_consumer_ack(shmq_consumer_t *c, size_t count);

/* ---- Fields that keep their types ---- */

/* Kinds of value, each with the members that hold it. */
enum {
    SHMQ_TEXT,   /* text, text_len: any bytes. */
    SHMQ_INT,    /* as_int */
    SHMQ_UINT,   /* as_uint */
    SHMQ_DOUBLE, /* as_double. What is not finite becomes the text NaN, Infinity or -Infinity. */
    SHMQ_BOOL,   /* as_int */
    SHMQ_JSON    /* text, text_len: one JSON value. The outputs give a string for anything else. */
};

/* A field whose type stays in JSON and OTLP. Other outputs, and shmq_entry_t, have its JSON text. */
typedef struct shmq_value {
    const char *key;
    size_t key_len;
    int kind;
    const char *text;
    size_t text_len;
    int64_t as_int;
    uint64_t as_uint;
    double as_double;
} shmq_value_t;

/* Values whose keys and texts are C strings. A NULL is an empty string. */
static inline shmq_value_t shmq_text_value(const char *key, const char *text)
{
    shmq_value_t value = {key, key ? strlen(key) : 0, SHMQ_TEXT, text, text ? strlen(text) : 0, 0, 0, 0};
    return value;
}

static inline shmq_value_t shmq_int_value(const char *key, int64_t number)
{
    shmq_value_t value = shmq_text_value(key, "");
    value.kind = SHMQ_INT;
    value.as_int = number;
    return value;
}

static inline shmq_value_t shmq_uint_value(const char *key, uint64_t number)
{
    shmq_value_t value = shmq_text_value(key, "");
    value.kind = SHMQ_UINT;
    value.as_uint = number;
    return value;
}

static inline shmq_value_t shmq_double_value(const char *key, double number)
{
    shmq_value_t value = shmq_text_value(key, "");
    value.kind = SHMQ_DOUBLE;
    value.as_double = number;
    return value;
}

static inline shmq_value_t shmq_bool_value(const char *key, int is_true)
{
    shmq_value_t value = shmq_text_value(key, "");
    value.kind = SHMQ_BOOL;
    value.as_int = is_true != 0;
    return value;
}

static inline shmq_value_t shmq_json_value(const char *key, const char *json)
{
    shmq_value_t value = shmq_text_value(key, json);
    value.kind = SHMQ_JSON;
    return value;
}

/* Like shmq_log_fields and shmq_producer_log. */
int shmq_log_values(shmq_t *q, int level, const char *message, size_t len, const shmq_value_t *values, size_t count);
int shmq_producer_log_values(shmq_producer_t *p, int level, const char *message, size_t len,
                             const shmq_value_t *values, size_t count);

/*
 * Points *out at the fields of the entry that shmq_consumer_next gave last, and returns how many. The
 * entry stays valid, and they last as long as it does. Every kind comes with its text. An integer is
 * SHMQ_INT if it fits, or else SHMQ_UINT, or else SHMQ_JSON.
 */
int shmq_consumer_values(shmq_consumer_t *c, const shmq_value_t **out);

/* Like shmq_logf, with `count` fields. */
int shmq_logf_values(shmq_t *q, int level, const shmq_value_t *values, size_t count, const char *format, ...)
    SHMQ_PRINTF(5, 6);

/* ---- The general append ---- */

/* A record to append. */
typedef struct shmq_record {
    int level;
    const char *message; /* Any bytes. */
    size_t message_len;
    const shmq_value_t *values;
    size_t value_count;
} shmq_record_t;

/* The record made of `len` bytes, with SHMQ_INFO and no fields. */
static inline shmq_record_t shmq_plain_record(const void *data, size_t len)
{
    shmq_record_t record = {SHMQ_INFO, SHMQ_CAST(const char *, data), len, SHMQ_NULL_, 0};
    return record;
}

/* Flags of shmq_submit. */
enum {
    SHMQ_WILL_RETRY = 1,  /* The caller keeps what is refused, so that is not counted as dropped. */
    SHMQ_IGNORE_LEVEL = 2 /* Append even below the level that `shmq level` has set. */
};

/*
 * Appends `count` records in one step: all of them or none. It waits for room until the timeout, and then fails as
 * shmq_append does. With a timeout of 0 it is wait-free. Whoever has waited longest gets room first.
 */
int shmq_submit(shmq_t *q, const shmq_record_t *records, size_t count, int timeout_ms, unsigned flags);

/* ---- Crashes ---- */

/*
 * Has SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT and SIGTRAP append a critical record with a backtrace through q,
 * until that is closed. The earlier handler or the default action then runs. A stack overflow is caught in a thread
 * that has called this, or has made its first append to a shmq_t since. See shmq_catch_crashes(3).
 */
int shmq_catch_crashes(shmq_t *q);

/* ---- For shmq.hpp alone ---- */

/* Appends the record of a crash with this cause, and has the abort that follows get none. */
void shmq_log_termination(const char *cause);

/* Keeps dlclose from unloading the plug-in that has this address. */
void shmq_keep_loaded(const void *address);

/* shmq_close, unless `owner` lies in the static data of the program or of a library. */
void shmq_close_unless_static(shmq_t *q, const void *owner);

/* A deferred message as it is stored, in pieces of which none is NULL. */
typedef struct shmq_pieces {
    const struct iovec *pieces;
    size_t count;
    size_t len;    /* Of all pieces together. */
    size_t growth; /* Its text is longer than that by this much at most. */
} shmq_pieces_t;

/* Like shmq_log and shmq_log_values, for a format in fmt's syntax with its arguments. The caller checks the level. */
int shmq_log_braces(shmq_t *q, int level, const char *stored, size_t len, size_t growth) SHMQ_HOT;
int shmq_log_pieces(shmq_t *q, int level, const shmq_pieces_t *message, const shmq_value_t *values, size_t count);

/* ---- Errors and the version ---- */

/* What a result means, as a static string. The sign does not matter. */
const char *shmq_strerror(int result);

/*
 * Why this thread's last failed shmq_create, shmq_remove, shmq_consumer_fd or open failed: the queue, the
 * cause and the way out. Empty if none has. The string lasts until the next such failure.
 */
const char *shmq_last_error(void);

/* The library's release, such as "0.2.0". */
const char *shmq_version(void);

#ifdef __cplusplus
}
#endif

#endif
