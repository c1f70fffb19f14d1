"""The cases that test_releases.py runs. A new feature adds its lines here."""

# Every way to ask the new programs for a queue: flags of `shmq create` and of shmqd, and keys of a
# configuration's [queue.app]. Released producers must be able to append to each.
CREATE_FLAGS = [
    "",
    "--size 1MiB --order ticket",
    "--size 1MiB --order quick",
    "--size 64KiB --producers 8 --mode 0600 --group 0",
]
QUEUE_KEYS = [
    "",
    'size = "1MiB"\norder = "ticket"\nworker = "thread"',
    'size = "1MiB"\nproducers = 8\nmax_record = "1KiB"\nmode = "0640"\ngroup = "0"',
    'min_level = "info"',
    "report_exits = true",
    'order = "quick"\nmax_delay = "100ms"',
    'redact = { keys = ["password"], patterns = ["token=(.+)"] }\ntime_field = "time"',
]

# The flags with which the release makes the queues that the new programs must take over.
RELEASED_CREATE_FLAGS = ["--size 4MiB", "--size 4MiB --order ticket"]

# How many threads of one new producer append at once to a default queue, for a released consumer.
THREADS = 10_000

# The fields that values.c appends with their types, as a released consumer must show them.
TYPED_FIELDS = {"text": "a", "int": -7, "double": 1.5, "bool": True, "json": {"a": [1]}}
TYPED_FIELDS_AS_STRINGS = {"text": "a", "int": "-7", "double": "1.5", "bool": "true", "json": '{"a":[1]}'}

# What braces.cpp appends, as a consumer of release 0.2.0 must show it.
BRACES = ["request 7 took 1.500 ms for  alice 0xff", "0.25 and then {:e}"]

# Shell scripts that use only what the first release has. Each must print the same with the new programs and
# libraries as with the release's, but for times and process ids. It starts in an empty folder, which is
# also $SHMQ_DIR. $CALLS is calls.c, built against the release's header, and $SOURCE the release's tree.
FILL = 'shmq create app --size 4MiB; "$CALLS" append app; '
FIXTURE = 'cp "$SOURCE/shmq-core/tests/fixtures/v1-clock.shmq" app; '
LINES = r"printf '\357\273\277one\r\n\ntwo\rthree \377\033[2J\n{\"level\":\"error\"}\n  indented\nlast' >input; "
FORMATS = "for format in text json raw; do "

SCRIPTS = {
    "calls that append": FILL + '"$CALLS" consume app',
    "calls that manage": '"$CALLS" manage app',
    "the syslog preload": 'shmq create app; SHMQ_QUEUE=app LD_PRELOAD=libshmq-syslog.so "$CALLS" syslog; shmq drain app',
    "create": "shmq create app -s 2mb --order ticket --producers 7 --max-record 4KiB -m 640 -g 0; stat -c '%s %a %g' app",
    "send": LINES + "shmq create app; shmq send app input; shmq send app --level WARN --tag t <input; "
    "shmq drain app --format json",
    "send a long line": "shmq create app --max-record 1KiB; seq -s ' ' 999 | shmq send app --timeout 1m; shmq drain app",
    "run": "shmq create app; shmq run app --level notice -- echo out; "
    "shmq run app --tag job --stderr-level error --when-full drop -- sh -c 'echo err >&2; exit 7' || echo $?; "
    "shmq drain app",
    "peek": FILL + FORMATS + "shmq peek app --format $format; done; shmq peek app --level error --tag calls",
    "drain": FORMATS + FILL + "shmq drain app --format $format; shmq rm app; done",
    "a queue with losses": FORMATS + FIXTURE + "shmq drain app --format $format; done",
    "ls and stat": FIXTURE + "shmq drain app >/dev/null; shmq ls; shmq stat app",
    "rm": FILL + "shmq rm app || echo $?; shmq rm --force app; ls",
    "exit statuses": "shmq stat none || echo $?; shmq create app --size big || echo $?; shmqd -c none || echo $?; "
    "shmqd -- ./none || echo $?",
    "shmqd's flags": FORMATS + FILL + "shmqd -q app -o log -f $format -- true; shmq rm app; done; cat log",
    "shmqd's command": 'shmqd --queue app --output - --format text --size 1MiB --order ticket -- sh -c \'"$CALLS" append "$SHMQ_QUEUE" >calls; exit 3\' '
    "|| echo $?; cat calls",
    "the installed configuration": 'cp "$SOURCE/shmq-daemon/shmqd.toml" .; shmqd --config shmqd.toml --check',
}

# The same for what came with later releases.
HISTORY = FILL + 'shmqd -q app -o log --history 1MiB -- true; "$CALLS" append app; '
SCRIPTS_SINCE = {
    "0.2.0": {
        "logs": HISTORY + FORMATS + "shmq logs app --format $format; done; shmq logs app -n 5 --level error",
        "the last of a backlog": "shmq create app -s 1MiB; seq 20000 | shmq send app; shmq logs app -n 3 --grep 77",
        "level": 'shmq create app; shmq level app error; "$CALLS" append app; shmq level app; shmq drain app',
    },
}

# Likewise, but the new programs may print more: JSON keys and metrics can be added.
JSON_SCRIPTS = {
    "stat": FIXTURE + "shmq drain app >/dev/null; shmq stat app --json",
    "ls": "shmq create app; shmq ls --json",
    "check": "echo foreign >app; shmq check app --json || true",
}
METRICS = FIXTURE + "shmq drain app >/dev/null; shmq metrics --producers"

# Sinks of the release. Each gets what `c-calls append` appends, and must put out the same bytes: into
# files whose names begin with `out`, on stdout, or to the datagram socket `socket`.
SINKS = [
    'type = "file"\npath = "out"',
    'type = "file"\npath = "out"\nformat = "json"\nlevel = "warning"\nmode = "0600"\nfsync = "always"',
    'type = "file"\npath = "out"\nformat = "raw"\nrotate_size = "4KiB"\nrotate_age = "1d"\nkeep = 100',
    'type = "stdout"\nformat = "json"',
    'type = "journald"\nsocket = "socket"',
    'type = "syslog"\naddress = "./socket"\nfacility = "local0"\nmax_size = 1000',
]
