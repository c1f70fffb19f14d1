//! Reading and checking the configuration.

use std::fs;
use std::os::unix::fs::MetadataExt;

use shmq_core::{Order, Queue};

use crate::site::{Site, deliver, file_sink};

const DEFAULT: &str = include_str!("../../shmqd.toml");
const SINK: &str = "[[queue.app.sink]]\ntype = 'stdout'\n";

fn check(text: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let site = Site::default();
    let outcome = site.run(site.configure(text).arg("--check"));
    assert_eq!(site.names(""), ["shmqd.toml", "stderr"], "a check must change nothing");
    outcome
}

#[test]
fn the_default_file_is_valid_and_so_is_every_key_it_shows() {
    let uncommented =
        |line: &str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned() + "\n";
    // The package makes the group.
    let everything: String =
        DEFAULT.lines().map(uncommented).collect::<String>().replace("group = \"shmq\"", "group = 0");
    assert_eq!([check(DEFAULT), check(everything)], [(Some(0), String::new()), (Some(0), String::new())]);
}

#[test]
fn a_fault_is_reported_with_its_line_and_what_was_expected() {
    let queue = |keys: &str| format!("[queue.app]\n{keys}\n{SINK}");
    let file = |keys: &str| file_sink("app", "log", keys);
    for (text, line, cause) in [
        (queue("sise = 1"), 2, "unknown key `sise`, expected one of `path`, `size`,"),
        (queue("size = 'big'"), 2, "size: \"big\" is not a size; expected"),
        (queue("size = 32MiB"), 2, "quote"),
        (queue("size =\u{a0}'1MiB'"), 2, "U+00A0"),
        (queue("size = “1MiB”"), 2, "U+201C"),
        (queue("size = true"), 2, "expected a size"),
        (queue("order = 'clock'\nsize = 32"), 3, "size"),
        (queue("max_record = 1\nsize = '1MiB'"), 2, "max_record: a record limit"),
        (queue("order = 'random'"), 2, "expected one of clock, ticket"),
        (queue("path = ''"), 2, "expected the path of a file"),
        (queue("path = '~/app'"), 2, "give the path in full"),
        (file_sink("app", "$HOME/log", ""), 1, "give the path in full"),
        (queue("producers = 0"), 2, "from 1 to 65535"),
        (queue("mode = 0o660"), 2, "in quotes"),
        (queue("group = 'no-such-group'"), 2, "no-such-group"),
        (queue("worker = 'fast'"), 2, "there is no [worker.fast]; expected one of pool, thread"),
        (queue("size = '1MiB'\nsize = '2MiB'"), 3, "duplicate key"),
        (file("\n\nrotate = 1"), 7, "unknown key `rotate`"),
        (file("level = 'loud'"), 5, "expected one of emerg"),
        (file("best_effort = 'maybe'"), 5, "expected"),
        (file("rotate_age = 7"), 5, "a number with a unit"),
        (file("fsync = 'often'"), 5, "\"never\", \"always\" or a duration"),
        (file("keep = 3"), 1, "add `rotate_size`"),
        (file("rotate_size = 100"), 1, "give it a unit"),
        (file("") + &file_sink("app", "./log", ""), 6, "already"),
        ((0..17).map(|number| file_sink("app", &number.to_string(), "")).collect(), 81, "16 sinks at most"),
        ("\n[[queue.app.sink]]\ntype = 'file'".into(), 2, "missing key `path`"),
        ("[[queue.app.sink]]\ntype = 'kafka'".into(), 2, "expected one of file,"),
        ("[[queue.app.sink]]\npath = 'log'".into(), 1, "no `type`"),
        ("\n[queue.app]".into(), 2, "has no sink"),
        ("[queue.'my.app']".into(), 1, "[[queue.\"my.app\".sink]]"),
        ("[queue]\nsize = 1".into(), 2, "[queue.NAME]"),
        ("\n[queues.app]".into(), 2, "unknown key `queues`"),
        (String::new(), 1, "there is no queue"),
        (format!("{SINK}[queue.twin]\npath = 'app'\n{}", SINK.replace("app", "twin")), 3, "the same queue"),
        (format!("{SINK}[worker.w]\nnice = 1\npriority = 1"), 3, "give `nice` or `priority`"),
        (format!("{SINK}[worker.w]\npriority = 100"), 4, "from 1 to 99"),
        (format!("{SINK}[worker.thread]"), 3, "another name"),
    ] {
        for text in [text.clone(), format!("\u{feff}{}", text.replace('\n', "\r\n"))] {
            let (code, message) = check(&text);
            let is_told = message.contains(&format!("shmqd.toml, line {line}: ")) && message.contains(cause);
            assert!(code == Some(1) && is_told, "{text}\n{message}");
        }
    }
}

#[test]
fn a_file_in_another_encoding_is_read_if_it_says_so_and_refused_if_not() {
    let utf16: Vec<_> = format!("\u{feff}{DEFAULT}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(check(&utf16).0, Some(0));
    assert!(check(&utf16[2..]).1.contains("UTF-8"));
    assert!(check(b"\n# caf\xe9\n").1.contains("line 2 is not UTF-8"));
}

#[test]
fn a_queue_is_created_as_typed_with_paths_taken_from_the_file() {
    let site = Site::default();
    let queue = "\u{feff}[queue.app]\r\npath = 'here'\r\nsize = '2 mb'\r\norder = 'Ticket'\r\nproducers = 20\r\nmax_record = '4k'\r\nmode = '662'\r\n";
    site.configure(queue.to_owned() + &file_sink("app", "log", ""));
    let daemon = site.start(site.shmqd("--config").arg(site.path("shmqd.toml")).current_dir("/"));
    let queue = Queue::open(site.path("here")).unwrap();
    assert_eq!(
        (queue.size(), queue.order(), queue.max_producers(), queue.max_record()),
        (2 << 20, Order::Ticket, 20, 4096)
    );
    assert_eq!(fs::metadata(site.path("here")).unwrap().mode() & 0o777, 0o662);
    deliver(&mut site.producer("here"), 0..1);
    assert!(!daemon.stop().contains("warning"));
    assert_eq!(site.read("log"), "0\n");
}

#[test]
fn a_queue_with_another_geometry_is_kept_with_a_warning() {
    let site = Site::default();
    site.producer("app").append(b"kept").unwrap();
    let config = "log_level = 'WARN'\n[queue.app]\nsize = '4MiB'\n".to_owned() + &file_sink("app", "log", "");
    let daemon = site.spawn(&mut site.configure(config));
    daemon.wait_for("another geometry (1 MiB, clock order");
    assert_eq!(daemon.stop().lines().count(), 1);
    assert_eq!((site.queue("app").size(), &*site.read("log")), (1 << 20, "kept\n"));
}
