//! `{tag}`, `{level}` and `{queue}` in a file's path.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, SystemTime};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use shmq_core::{Level, Log, Options, Queue, WhenFull};

use crate::site::{Daemon, Load, PATIENCE, SHMQD, Site, append, assert_same, eventually, file_sink, numbers, read};

const MAX_FILES: usize = 512;

fn log(site: &Site, queue: &str, tag: &str, level: Level, message: &str) {
    let mut producer = site.queue(queue).producer(tag).unwrap();
    producer.append_all([Log::new(level, message)], WhenFull::KeepAfter(PATIENCE)).unwrap();
}

/// Appends the numbers below `count` under each tag, a record of each in turn.
fn interleave(site: &Site, tags: &[&str], count: usize) {
    let queue = site.queue("app");
    let mut producers: Vec<_> = tags.iter().map(|tag| queue.producer(tag).unwrap()).collect();
    for number in 0..count {
        producers.iter_mut().for_each(|producer| producer.append(number.to_string().as_bytes()).unwrap());
    }
}

fn drain(site: &Site) -> String {
    site.start(&mut site.shmqd("--config shmqd.toml")).stop()
}

/// Runs the daemon, and tells whether its `nth` passing of `point` came, which kills it.
fn is_killed_at(site: &Site, point: &str, nth: usize) -> bool {
    let mut daemon = site.spawn(site.shmqd("--config shmqd.toml").env("SHMQ_FAULT", format!("{point}:kill:{nth}")));
    eventually("it is done", || daemon.process.try_wait().unwrap().is_some() || site.status("app").pending == 0);
    daemon.process.try_wait().unwrap().is_some_and(|status| status.signal() == Some(9))
}

fn names_in(site: &Site, folder: &str) -> Vec<String> {
    let files = fs::read_dir(site.path(folder)).unwrap();
    let mut names: Vec<_> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn each_placeholder_is_filled_in_and_other_braces_stay() {
    let site = Site::default();
    site.configure(file_sink("app", "{queue}.d/{tag}/{level}.{x}", "") + &file_sink("app", "{queue}.log", ""));
    for (tag, level, message) in [("web", Level::Info, "0"), ("db", Level::Error, "1"), ("web", Level::Info, "2")] {
        log(&site, "app", tag, level, message);
    }
    drain(&site);
    let texts = ["app.d/web/info.{x}", "app.d/db/error.{x}", "app.log"].map(|name| site.read(name));
    assert_eq!(texts, ["0\n2\n", "1\n", "0\n1\n2\n"]);
    assert_eq!(names_in(&site, "app.d"), ["db", "web"]);
}

#[test]
fn the_output_option_takes_placeholders_but_the_working_folder_holds_none() {
    let site = Site::default();
    fs::create_dir(site.path("{tag}")).unwrap();
    for (output, file) in [("./{queue}-{tag}", "{tag}/app-web"), ("plain", "{tag}/plain")] {
        log(&site, "app", "web", Level::Info, "0");
        let mut shmqd = site.shmqd(&format!("-f raw -o {output} -q"));
        site.start(shmqd.arg(site.path("app")).current_dir(site.path("{tag}"))).stop();
        assert_eq!(site.read(file), "0\n");
    }
    for (output, cause) in [("missing/{tag}", "make its folder"), ("{tag}/../x", "`..`"), ("{tag}/", "ends in")] {
        let (code, messages) = site.run(&mut site.shmqd(&format!("-q app -o {output}")));
        assert!(code == Some(1) && messages.contains(cause), "{messages}");
    }
}

#[test]
fn no_tag_leaves_the_folder_or_takes_a_name_that_has_another_use() {
    let site = Site::default();
    site.configure(file_sink("app", "logs/{tag}", "rotate_size = 4096\nkeep = 0"));
    let cases = [
        ("web", "web"),
        ("my.app", "my.app"),
        ("größe", "größe"),
        ("..", "%2E."),
        ("../up", "%2E.%2Fup"),
        ("/root", "%2Froot"),
        ("%2Froot", "%252Froot"),
        ("-a b\n", "%2Da%20b%0A"),
        ("_other", "%5Fother"),
        (".web.next", "%2Eweb.next"),
        ("web.1", "web%2E1"),
        ("web.20200101T000000.000000Z", "web%2E20200101T000000%2E000000Z"),
    ];
    cases.iter().for_each(|(tag, _)| log(&site, "app", tag, Level::Info, tag));
    drain(&site);
    for (tag, name) in cases {
        assert_eq!(site.read(&format!("logs/{name}")), format!("{tag}\n"));
    }
    assert_eq!(names_in(&site, "logs").len(), cases.len());
    assert_eq!(site.names(""), ["app", "logs", "shmqd.toml", "stderr"]);
}

#[test]
fn a_tag_whose_name_is_no_plain_file_goes_to_the_other_file() {
    let site = Site::default();
    site.configure(file_sink("app", "{tag}", "") + &file_sink("app", "{tag}.d/{tag}{tag}", ""));
    fs::create_dir(site.path("folder")).unwrap();
    symlink("folder/target", site.path("link")).unwrap();
    symlink("folder", site.path("link.d")).unwrap();
    let long = "/".repeat(64);
    ["folder", "link", "app", "", &long].iter().for_each(|tag| log(&site, "app", tag, Level::Info, tag));
    assert!(drain(&site).contains("cannot be a plain log file"));
    assert_eq!(site.read("_other"), "folder\nlink\napp\n\n");
    assert_eq!(site.read("_other.d/_other_other"), format!("link\n\n{long}\n"));
    assert_eq!(names_in(&site, "folder"), [""; 0]);
}

#[test]
fn the_limit_on_files_holds_across_restarts_and_queues_until_files_are_deleted() {
    let site = Site::default();
    Queue::open_or_create(site.path("app"), &Options::new()).unwrap();
    site.configure(file_sink("app", "logs/{tag}.log", "") + &file_sink("two", "logs/{tag}.log", ""));
    (0..MAX_FILES + 9).for_each(|tag| log(&site, "app", &format!("t-{tag}"), Level::Info, &tag.to_string()));
    assert_eq!(drain(&site).matches("512 files").count(), 1);
    assert_eq!(site.read("logs/_other.log"), numbers(MAX_FILES..MAX_FILES + 9));

    fs::rename(site.path("logs/t-7.log"), site.path("logs/t-7.log.1")).unwrap();
    log(&site, "two", "new", Level::Info, "excess");
    log(&site, "two", "t-7", Level::Info, "again");
    drain(&site);
    assert!(site.read("logs/_other.log").ends_with("excess\n") && site.read("logs/t-7.log") == "again\n");
    assert_eq!(names_in(&site, "logs").len(), MAX_FILES + 2);

    let _daemon = site.start(&mut site.shmqd("--config shmqd.toml"));
    let mut producer = site.queue("app").producer("new").unwrap();
    crate::site::deliver(&mut producer, 0..1);
    fs::remove_file(site.path("logs/t-0.log")).unwrap();
    eventually("the room is used", || {
        crate::site::deliver(&mut producer, 0..1);
        site.path("logs/new.log").exists()
    });
}

#[test]
fn reports_of_loss_go_to_the_other_file_or_in_the_raw_format_to_stderr() {
    let site = Site::default();
    site.configure(file_sink("app", "raw/{tag}", "") + "[[queue.app.sink]]\ntype = 'file'\npath = 'text/{tag}'");
    let mut producer = site.producer("app");
    while producer.append(&[b'x'; 2000]).is_ok() {}
    assert_eq!(drain(&site).matches("dropped").count(), 1);
    assert_eq!(
        (site.read("text/_other").matches("LOSS test").count(), names_in(&site, "raw")),
        (1, vec!["test".into()])
    );
}

#[test]
fn a_kill_at_each_commit_repeats_and_loses_nothing_and_commits_are_per_file() {
    let tags = ["a", "excess", "b", "more"];
    for point in ["commit", "pinned"] {
        let mut nth = 0;
        loop {
            nth += 1;
            let site = Site::default();
            site.configure(file_sink("app", "{tag}.log", "rotate_size = 1024"));
            File::create(site.path("0.log")).unwrap();
            (1..MAX_FILES - 2).for_each(|n| fs::hard_link(site.path("0.log"), site.path(&format!("{n}.log"))).unwrap());
            log(&site, "app", "b", Level::Info, "first");
            interleave(&site, &tags, 300);
            let is_killed = is_killed_at(&site, point, nth);
            assert!(!drain(&site).contains("written again"));
            assert_same(&site.read_rotated("a.log"), &numbers(0..300));
            assert_same(&site.read_rotated("b.log"), &format!("first\n{}", numbers(0..300)));
            assert_same(&site.read_rotated("_other.log"), &(0..300).map(|n| format!("{n}\n{n}\n")).collect::<String>());
            if !is_killed {
                break;
            }
        }
        assert!((14..24).contains(&nth), "{nth} commits for 1,201 records in 7 files");
    }
}

/// A daemon killed when it had written the file of `a`, and that of `b` without committing it.
fn interrupted() -> Site {
    let site = Site::default();
    site.configure(file_sink("app", "{tag}.log", ""));
    interleave(&site, &["a", "b", "c"], 100);
    log(&site, "app", "c", Level::Error, "100");
    assert!(is_killed_at(&site, "commit", 6));
    assert_eq!(["a.log", "b.log", "c.log"].map(|name| site.read(name)), [numbers(0..100), numbers(0..100), "".into()]);
    site
}

/// Cuts a line of the queue `app` in `b.log`, and restarts beside the queue `first`, whose sink has `path`.
fn assert_cut_line_is_finished_first(site: &Site, path: &str) {
    File::options().write(true).open(site.path("b.log")).unwrap().set_len(numbers(0..50).len() as u64 + 1).unwrap();
    let one_thread = "[worker.pool]\nthreads = 1\n";
    site.configure(file_sink("first", path, "") + &file_sink("app", "{tag}.log", "") + one_thread);
    drain(site);
    assert!(site.read("b.log").contains("\nother\n"));
    assert_same(&site.read("b.log").replace("other\n", ""), &numbers(0..100));
    assert_eq!((site.read("a.log"), site.read("c.log")), (numbers(0..100), numbers(0..101)));
}

#[test]
fn a_line_that_was_cut_is_finished_before_another_queue_writes_there_by_any_path() {
    for path in ["{tag}.log", "b.log", "b.{tag}"] {
        let site = interrupted();
        log(&site, "first", if path == "b.{tag}" { "log" } else { "b" }, Level::Info, "other");
        assert_cut_line_is_finished_first(&site, path);
    }
}

#[test]
fn a_line_that_was_cut_is_finished_first_even_if_the_other_queue_was_interrupted_too() {
    let site = interrupted();
    site.configure(file_sink("first", "{tag}.log", ""));
    log(&site, "first", "b", Level::Info, "other");
    let mut killed = site.spawn(site.shmqd("--config shmqd.toml").env("SHMQ_FAULT", "pinned:kill:1"));
    assert_eq!(killed.process.wait().unwrap().signal(), Some(9));
    assert_cut_line_is_finished_first(&site, "{tag}.log");
}

#[test]
fn a_changed_selection_after_a_kill_leaves_nothing_out() {
    let site = interrupted();
    site.configure(file_sink("app", "{tag}.log", "level = 'error'"));
    assert!(drain(&site).contains("written again"));
    assert_eq!(site.read("c.log"), "100\n");
}

#[test]
fn a_file_that_fails_holds_the_batch_and_repeats_nothing_in_the_others() {
    let site = Site::default();
    fs::create_dir(site.path("error")).unwrap();
    [Level::Info, Level::Error, Level::Debug].iter().for_each(|&level| log(&site, "app", "x", level, "0"));
    let daemon = site.start(&mut site.configure(file_sink("app", "{level}", "")));
    daemon.wait_for("/error: Is a directory");
    daemon.reload();
    fs::remove_dir(site.path("error")).unwrap();
    eventually("all is delivered", || site.status("app").pending == 0);
    assert_eq!(["info", "error", "debug"].map(|name| read(&site.path(name))), ["0\n"; 3]);
}

#[test]
fn kills_under_load_leave_each_record_once_in_its_file() {
    let (site, mut random) = (Site::default(), fastrand::Rng::with_seed(5));
    site.configure(["a", "b"].map(|queue| file_sink(queue, "{tag}.log", "rotate_size = '16KiB'")).concat());
    let sources = [("a", "one", "x"), ("a", "two", "y"), ("b", "two", "z")];
    let loads = sources.map(|(queue, tag, prefix)| Load::on(site.queue(queue).producer(tag).unwrap(), prefix));
    for round in 0..100 {
        let daemon = site.start(&mut site.shmqd("--config shmqd.toml"));
        if round % 10 == 0 {
            let before = site.status("a").delivered;
            eventually("it delivers", || site.status("a").delivered > before);
        }
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        drop(daemon);
    }
    let counts = loads.map(Load::finish);
    drain(&site);
    for ((_, tag, prefix), count) in sources.iter().zip(counts) {
        let text = site.read_rotated(&format!("{tag}.log"));
        let ours: String = text.split_inclusive('\n').filter_map(|line| line.strip_prefix(prefix)).collect();
        assert_same(&ours, &numbers(0..count));
    }
    let lines = (site.read_rotated("one.log") + &site.read_rotated("two.log")).lines().count();
    assert_eq!(lines, counts.iter().sum::<usize>());
}

/// shmqd with its configuration, under a limit on descriptors that it cannot raise.
fn limited(site: &Site, descriptors: usize) -> Command {
    let mut command = site.command("sh");
    command.args(["-c", &format!("ulimit -n {descriptors}; exec \"$0\" -c shmqd.toml"), SHMQD]);
    command
}

/// Appends each number under each of the tags `t0`, `t1` and so on.
fn log_under_tags(site: &Site, tags: usize, range: Range<usize>) {
    let mut producer = site.producer("app");
    for tag in 0..tags {
        producer.set_tag(format!("t{tag}")).unwrap();
        append(&mut producer, range.clone());
    }
}

/// How many files in `logs` the daemon has open.
fn open_logs(site: &Site, daemon: &Daemon) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap().flatten();
    descriptors.filter(|link| fs::read_link(link.path()).is_ok_and(|file| file.starts_with(site.path("logs")))).count()
}

#[test]
fn many_tags_need_few_descriptors_and_idle_files_are_closed() {
    let site = Site::default();
    site.configure(file_sink("app", "logs/{tag}.log", ""));
    let daemon = site.start(&mut limited(&site, 64));
    for round in 0..3 {
        log_under_tags(&site, 500, round..round + 1);
        eventually("all is delivered", || site.status("app").pending == 0);
        assert!(open_logs(&site, &daemon) <= 32);
    }
    eventually("no log is open", || open_logs(&site, &daemon) == 0);
    log_under_tags(&site, 500, 3..4);
    assert!(!daemon.stop().contains("failing"));
    (0..500).for_each(|tag| assert_eq!(site.read(&format!("logs/t{tag}.log")), numbers(0..4)));
}

#[test]
fn closed_files_are_rotated_by_age_and_tidied() {
    let site = Site::default();
    site.configure(file_sink("app", "{tag}.log", "rotate_age = '100ms'\nkeep = 1\nfsync = '20ms'"));
    let daemon = site.start(&mut limited(&site, 40));
    for round in 0..2 {
        log_under_tags(&site, 40, round..round + 1);
        eventually("each file is rotated, and has one old file", || {
            let is_tidy =
                |name: String| site.read(&name).is_empty() && site.read_rotated(&name) == format!("{round}\n");
            (0..40).all(|tag| is_tidy(format!("t{tag}.log")))
        });
    }
    let messages = daemon.stop();
    assert!(!messages.contains("error") && !messages.contains("warning"), "{messages}");
}

#[test]
fn kills_with_few_descriptors_repeat_and_lose_nothing() {
    let site = Site::default();
    site.configure(file_sink("app", "{tag}.log", "rotate_size = 1024"));
    site.queue("app");
    for round in 0..8 {
        log_under_tags(&site, 40, round * 50..(round + 1) * 50);
        let fault = format!("{}:kill:{}", ["commit", "pinned"][round % 2], 31 + 6 * round + round / 2 % 2);
        assert_eq!(site.spawn(limited(&site, 40).env("SHMQ_FAULT", fault)).wait().signal(), Some(9));
    }
    assert!(!site.start(&mut limited(&site, 40)).stop().contains("written again"));
    (0..40).for_each(|tag| assert_same(&site.read_rotated(&format!("t{tag}.log")), &numbers(0..400)));
}

#[test]
fn a_lack_of_descriptors_in_recovery_repeats_nothing() {
    // From too few to start with, through each number at which some step of the recovery fails.
    for descriptors in 4.. {
        assert!(descriptors < 100, "it never has enough");
        let site = interrupted();
        fs::rename(site.path("b.log"), site.path("b.log.1")).unwrap();
        let mut daemon = site.spawn(&mut limited(&site, descriptors));
        let is_done = || site.status("app").pending == 0;
        eventually("it ends, fails or delivers", || {
            daemon.process.try_wait().unwrap().is_some() || daemon.messages().contains("is failing") || is_done()
        });
        drop(daemon);
        let had_enough = is_done();
        drain(&site);
        let texts = ["a.log", "b.log", "c.log", "_other.log"].map(|name| site.read_rotated(name));
        assert!(texts == [numbers(0..100), numbers(0..100), numbers(0..101), "".into()], "with {descriptors}");
        if had_enough {
            break;
        }
    }
}

#[test]
fn rotating_many_files_lists_their_folder_a_few_times() {
    let site = Site::default();
    site.configure(file_sink("app", "logs/{tag}.log", "rotate_at = 'hourly'\nkeep = 1"));
    fs::create_dir(site.path("logs")).unwrap();
    for tag in 0..100 {
        let path = site.path(&format!("logs/t{tag}.log"));
        fs::write(&path, "old\n").unwrap();
        File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30)).unwrap();
        File::create(site.path(&format!("logs/t{tag}.log.20200101T000000.000000Z"))).unwrap();
    }
    log_under_tags(&site, 100, 0..1);
    let watch = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
    // Equal events in a row are merged, so the closings are watched too.
    watch.add_watch(&site.path("logs"), AddWatchFlags::IN_OPEN | AddWatchFlags::IN_CLOSE_NOWRITE).unwrap();
    drain(&site);
    let events = std::iter::from_fn(|| watch.read_events().ok()).flatten();
    let listings = events.filter(|event| event.name.is_none() && event.mask.contains(AddWatchFlags::IN_OPEN)).count();
    assert!((1..10).contains(&listings), "{listings} listings");
    assert!(names_in(&site, "logs").iter().all(|name| !name.contains(".20200101T")));
}
