//! From the queue to stdout and to several sinks, and the end on SIGTERM.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::symlink;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::Value;
use shmq_core::{Level, Options, Order, Queue};

use crate::site::{Load, Site, append, assert_same, deliver, eventually, file_sink, numbers};

#[test]
fn a_missing_queue_is_created_as_asked_and_sigterm_drains_it() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("--queue app --output log --format raw --size 2MiB --order ticket"));
    let queue = Queue::open(site.path("app")).unwrap();
    assert_eq!((queue.size(), queue.order()), (2 << 20, Order::Ticket));
    daemon.signal(Signal::SIGSTOP);
    append(&mut site.producer("app"), 0..40_000);
    daemon.signal(Signal::SIGTERM);
    daemon.signal(Signal::SIGCONT);
    assert!({ daemon }.wait().success());
    assert_same(&site.read("log"), &numbers(0..40_000));
    assert_eq!(site.status("app").pending, 0);
}

#[test]
fn sigterm_ends_the_daemon_while_producers_go_on() {
    let site = Site::default();
    let load = Load::on(site.producer("app"), "");
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw"));
    eventually("records flow", || site.status("app").delivered > 1000);
    let before = site.status("app").appended;
    daemon.stop();
    load.finish();
    let delivered = site.status("app").delivered;
    assert!(delivered >= before);
    assert_same(&site.read("log"), &numbers(0..delivered as usize));
}

#[test]
fn a_message_cannot_forge_a_line_in_text_or_json() {
    let site = Site::default();
    let sinks =
        "[[queue.app.sink]]\ntype='file'\npath='text'\n[[queue.app.sink]]\ntype='file'\npath='json'\nformat='json'";
    site.producer("app").log(Level::Warning, b"one\ntwo\x1b[2J\0\xff", &[("key\n", b"a\nb")]).unwrap();
    site.start(&mut site.configure(sinks)).stop();
    let text = site.read("text");
    assert!(text.lines().count() == 1 && text.contains(r"]: one\ntwo\x1b[2J\x00\xff "), "{text}");
    let json: Value = serde_json::from_str(&site.read("json")).unwrap();
    assert_eq!((&json["level"], &json["fields"]["key\n"]), (&"warning".into(), &"a\nb".into()));
    assert_eq!(json["pid"], std::process::id());
}

#[test]
fn a_loss_is_reported_in_the_stream_or_for_raw_on_stderr() {
    for (format, output) in [("json", "log"), ("raw", "log"), ("raw", "-")] {
        let site = Site::default();
        let mut producer = site.producer("app");
        while producer.dropped() < 3 {
            let _ = producer.append(&[b'x'; 4000]);
        }
        let messages = site.start(&mut site.shmqd(&format!("-q app -o {output} -f {format}"))).stop();
        assert_eq!(messages.matches("3 records dropped").count(), usize::from(format == "raw"), "{messages}");
        assert_eq!(site.read("log").matches(r#"{"event":"dropped","count":3,"#).count(), usize::from(format == "json"));
    }
}

#[test]
fn each_sink_gets_the_records_of_its_level() {
    let site = Site::default();
    let mut producer = site.producer("app");
    (0..8).for_each(|level| producer.log(Level::from_syslog(7 - level).unwrap(), level.to_string(), &[]).unwrap());
    let sinks = [("all", ""), ("bad", "level = 'WARN'"), ("worst", "level = 0")];
    site.start(&mut site.configure(sinks.map(|(path, more)| file_sink("app", path, more)).concat())).stop();
    assert_eq!(sinks.map(|(path, _)| site.read(path)), [numbers(0..8), numbers(3..8), numbers(7..8)]);
}

#[test]
fn retries_reloads_and_restarts_repeat_nothing_to_the_other_sinks() {
    let site = Site::default();
    symlink("/dev/full", site.path("failing")).unwrap();
    let config = file_sink("app", "failing", "")
        + &file_sink("app", "good", "")
        + "[[queue.app.sink]]\ntype='stdout'\nformat='raw'";
    let start = || {
        let stdout = fs::File::options().create(true).append(true).open(site.path("stdout")).unwrap();
        site.start(site.configure(&config).stdout(stdout))
    };
    let mut producer = site.producer("app");
    append(&mut producer, 0..100);
    let daemon = start();
    eventually("the failure shows", || site.status("app").consumer_status.contains("failing: No space left"));
    append(&mut producer, 100..200);
    daemon.reload();
    assert!(daemon.stop().contains("leaving a backlog of 200"));
    assert_eq!((site.status("app").pending, site.read("good")), (0, numbers(0..200)));

    let daemon = start();
    daemon.wait_for("is failing");
    fs::remove_file(site.path("failing")).unwrap();
    deliver(&mut producer, 200..300);
    eventually("all is well", || site.status("app").consumer_status.is_empty());
    let messages = daemon.stop();
    assert_eq!((messages.matches("is failing").count(), messages.matches("works again").count()), (1, 1));
    ["failing", "good", "stdout"].iter().for_each(|name| assert_same(&site.read(name), &numbers(0..300)));
}

#[test]
fn a_best_effort_stdout_that_nobody_reads_holds_nothing_up() {
    let site = Site::default();
    let sinks = file_sink("app", "log", "") + "[[queue.app.sink]]\ntype='stdout'\nbest_effort=true";
    let mut producer = site.producer("app");
    // No `log_level` hides a loss.
    let daemon = site.spawn(site.configure(format!("log_level='error'\n{sinks}")).stdout(Stdio::piped()));
    deliver(&mut producer, 0..100_000);
    assert!(daemon.stop().contains("stdout is best-effort and has lost"));
    assert_same(&site.read("log"), &numbers(0..100_000));
}

#[test]
fn a_closed_pipe_ends_the_daemon_cleanly_and_the_rest_stays_in_the_queue() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap();
    append(&mut queue.producer("test").unwrap(), 0..100_000);
    let mut daemon = site.start(site.shmqd("-q app -o - -f raw").stdout(Stdio::piped()));
    let first = BufReader::new(daemon.process.stdout.take().unwrap()).lines().next();
    assert_eq!((first.unwrap().unwrap(), daemon.wait().code()), ("0".into(), Some(0)));
    let written = site.status("app").delivered as usize;
    assert!(written > 0 && numbers(0..written).len() <= 128 << 10, "more than the pipe and its reader took");
    site.start(&mut site.shmqd("-q app -o log -f raw")).stop();
    assert_same(&site.read("log"), &numbers(written..100_000));
}

#[test]
fn sigterm_ends_a_daemon_whose_stdout_is_blocked_having_acknowledged_just_what_was_written() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..30_000);
    let mut daemon = site.start(site.shmqd("-q app -f raw").stdout(Stdio::piped()));
    let (mut pipe, mut text) = (daemon.process.stdout.take().unwrap(), String::new());
    eventually("the block shows", || site.status("app").consumer_status == "stdout: it is blocked");
    assert!(daemon.stop().contains("a sink is blocked"));
    pipe.read_to_string(&mut text).unwrap();
    assert_same(&text, &numbers(0..site.status("app").delivered as usize));
}

#[test]
fn a_second_signal_ends_a_drain_that_is_still_moving_and_loses_nothing() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(16 << 20)).unwrap();
    append(&mut queue.producer("test").unwrap(), 0..400_000);
    let mut daemon = site.start(site.shmqd("-q app -f raw").stdout(Stdio::piped()));
    let (mut pipe, mut text) = (daemon.process.stdout.take().unwrap(), String::new());
    // This reader is too slow for the drain to end, and too fast for it to stall.
    eventually("shmqd ends", || {
        daemon.signal(Signal::SIGTERM);
        pipe.by_ref().take(4096).read_to_string(&mut text).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(100));
        daemon.process.try_wait().unwrap().is_some()
    });
    assert!(daemon.wait().success() && daemon.messages().contains("because a second signal came"));
    pipe.read_to_string(&mut text).unwrap();
    let status = site.status("app");
    assert!(status.pending > 0 && text.starts_with(&numbers(0..status.delivered as usize)));
    assert_eq!(status.delivered + status.pending, 400_000);
}

#[test]
fn long_lines_of_two_queues_never_mix_on_stdout() {
    let site = Site::default();
    let sink =
        |queue| format!("[queue.{queue}]\nworker='thread'\n[[queue.{queue}.sink]]\ntype='stdout'\nformat='raw'\n");
    for queue in ["a", "b"] {
        site.producer(queue).append_batch(&[queue.repeat(100_000), queue.into(), queue.repeat(5000)]).unwrap();
    }
    let mut daemon = site.start(site.configure(sink("a") + &sink("b")).stdout(Stdio::piped()));
    eventually("both are blocked", || ["a", "b"].iter().all(|queue| !site.status(queue).consumer_status.is_empty()));
    let lines = BufReader::new(daemon.process.stdout.take().unwrap()).lines();
    let lines: Vec<_> = lines.take(6).map(Result::unwrap).collect();
    for queue in ["a", "b"] {
        let ours = lines.iter().filter(|line| line.trim_matches(|letter| queue.contains(letter)).is_empty());
        assert_eq!(ours.map(String::len).collect::<Vec<_>>(), [100_000, 1, 5000]);
    }
}

#[test]
fn what_cannot_work_is_refused_at_the_start_with_its_cause() {
    let site = Site::default();
    fs::write(site.path("foreign"), "not a queue").unwrap();
    let first = site.start(&mut site.shmqd("-q busy -o log --size 1MiB"));
    site.queue("app");
    for (arguments, code, cause) in [
        ("-q app -o missing/log", 1, "make its folder"),
        ("-q app -o .", 1, "give the path of a file"),
        ("-q app -o app", 1, "it is a queue"),
        ("-q foreign", 1, "foreign"),
        ("-q busy", 1, &format!("process {} is its consumer", first.process.id())),
        ("--config missing.toml", 1, "cannot read the configuration missing.toml"),
        ("-q app -f xml", 2, "expected one of text, json, raw"),
        ("-q app --size 12", 2, "too small"),
        ("-q app --config shmqd.toml", 2, "cannot be used with"),
        ("-q app --check", 2, "--check"),
        ("-o log --check", 2, "--check"),
        ("--check", 2, "provided:\n  --config <FILE>\n"),
        ("-o log", 2, "provided:\n  --queue <QUEUE>\n"),
    ] {
        let (found, messages) = site.run(&mut site.shmqd(arguments));
        assert!(found == Some(code) && messages.contains(cause), "{arguments}: {found:?} {messages}");
    }
    assert_eq!(site.read("foreign"), "not a queue");
}

#[test]
fn the_manual_page_and_the_completions_name_the_options() {
    let site = Site::default();
    for document in ["man", "bash", "fish", "zsh"] {
        let output = site.shmqd("--generate").arg(document).stdout(Stdio::piped()).output().unwrap();
        assert!(output.status.success() && String::from_utf8(output.stdout).unwrap().contains("producers"));
    }
}

#[test]
fn the_help_and_the_manual_page_have_examples() {
    let site = Site::default();
    for (arguments, heading) in [("--help", "Examples:\n  shmqd --queue"), ("--generate man", "EXAMPLES\n.nf\nshmqd ")]
    {
        let output = site.shmqd(arguments).stdout(Stdio::piped()).output().unwrap();
        assert!(String::from_utf8(output.stdout).unwrap().contains(heading), "{arguments}");
    }
}
