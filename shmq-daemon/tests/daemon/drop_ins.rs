//! `include`: a configuration in several files.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::input::{client, input};
use crate::site::{Site, deliver, eventually, file_sink};

const INCLUDE: &str = "include = ['conf.d/*.toml']\n";

/// Writes a file, and makes its folders.
pub fn write(site: &Site, name: &str, text: impl AsRef<[u8]>) {
    fs::create_dir_all(site.path(name).parent().unwrap()).unwrap();
    fs::write(site.path(name), text).unwrap();
}

/// Expects `--check` to refuse the main file `text` with a message that has `expected` in it.
#[track_caller]
pub fn assert_refused(site: &Site, text: &str, expected: &str) {
    let (code, message) = site.run(site.configure(text).arg("--check"));
    assert!(code == Some(1) && message.contains(expected), "{text}\n{message}");
}

#[test]
fn drop_ins_add_to_a_queue_with_paths_from_their_own_folders() {
    let site = Site::default();
    let more = "include = 'deep/more.toml'\nstate_dir = 'state'\n[queue.app]\npath = 'q'\nworker = 'w'\n";
    write(&site, "conf.d/a.toml", more.to_owned() + &file_sink("app", "a.log", "spool = '1MiB'"));
    let lone_table = file_sink("app", "b.log", "").replace("[[", "[").replace("]]", "]");
    write(&site, "conf.d/deep/more.toml", lone_table + &input("app", "./in") + "[worker.w]\n");
    write(&site, "conf.d/z.toml", file_sink("other", "other.log", ""));
    let daemon = site.start(&mut site.configure(INCLUDE.to_owned() + &file_sink("app", "main.log", "")));
    deliver(&mut site.producer("conf.d/q"), 0..1);
    client(&site, "conf.d/deep/in").send(b"1").unwrap();
    deliver(&mut site.producer("other"), 7..8);
    daemon.stop();
    let logs = ["main.log", "conf.d/a.log", "conf.d/deep/b.log", "conf.d/other.log"].map(|name| site.read(name));
    assert_eq!(logs, ["0\n1\n", "0\n1\n", "0\n1\n", "7\n"]);
    assert!(site.path("conf.d/state").is_dir());
}

#[test]
fn files_are_read_once_and_in_sorted_order() {
    let site = Site::default();
    for name in ["c", "a", "d", "b"] {
        write(&site, &format!("conf.d/{name}.toml"), file_sink(name, &format!("{name}.log"), ""));
    }
    // A command gets the first queue.
    for (first, expected) in [("", "a"), ("'conf.d/c.toml', ", "c")] {
        let mut command = site.configure(format!("include = [{first}'conf.d/*.toml', 'missing.d/*.toml']"));
        assert_eq!(site.run(command.args(["--", "sh", "-c", "echo $SHMQ_QUEUE >first"])).0, Some(0));
        assert_eq!(site.read("first").trim(), site.path(expected).to_str().unwrap());
    }
}

#[test]
fn a_config_map_is_read_through_its_links_in_a_folder_with_any_name() {
    let site = Site::default();
    write(&site, "[a]*/shmqd.toml", "include = ['conf.d/*', 'conf.d/*/*.toml']");
    write(&site, "[a]*/conf.d/..2026_01/app.toml", file_sink("app", "log", ""));
    write(&site, "[a]*/conf.d/..2026_01/old.toml", "nonsense");
    write(&site, "[a]*/conf.d/.app.toml.swp", "nonsense");
    write(&site, "[a]*/conf.d/folder/notes.txt", "nonsense");
    write(&site, "a/conf.d/decoy.toml", "nonsense");
    symlink("..2026_01", site.path("[a]*/conf.d/..data")).unwrap();
    symlink("..data/app.toml", site.path("[a]*/conf.d/app.toml")).unwrap();
    let daemon = site.start(&mut site.shmqd("--config [a]*/shmqd.toml"));
    deliver(&mut site.producer("app"), 0..1);
    daemon.stop();
    assert_eq!(site.read("[a]*/conf.d/log"), "0\n");
}

#[test]
fn a_fault_names_the_file_and_line_that_have_it() {
    let site = Site::default();
    let main = format!("{INCLUDE}[queue.app]\nsize = '1MiB'\n[queue.app.table]\na = 1\n");
    write(&site, "conf.d/a.toml", "# é\n");
    write(&site, "conf.d/c.toml", "");
    for (text, expected) in [
        ("\n[queue.app]\nsize = '1MiB'", "line 3: `queue.app.size` is set in shmqd.toml, line 3 too"),
        ("[queue.app.table]\nb = 1\na = 1", "line 3: `queue.app.table.a` is set in shmqd.toml, line 5 too"),
        ("queue = 1", "line 1: `queue` is set in shmqd.toml, line 2 too"),
        ("[queue.app]\n\norder = 'any'", "line 3: order: \"any\" is not an order"),
        ("\nincludes = []", "line 2: unknown key `includes`, expected one of `include`, `expand`,"),
        ("\n\nlog_level = ", "line 3: "),
        ("\ninclude = [\n1]", "line 3: expected a list of paths"),
        ("include = ['gone.toml']", "line 1: include: cannot include conf.d/gone.toml: No such file"),
        ("include = ['**/*.toml']", "line 1: include: `**` is not supported"),
        ("include = ['[a']", "line 1: include: \"[a\" is not a pattern"),
        ("expand = 'yes'", "line 1: expand: expected true or false"),
    ] {
        for text in [text.to_owned(), format!("\u{feff}{}", text.replace('\n', "\r\n"))] {
            write(&site, "conf.d/b.toml", text);
            assert_refused(&site, &main, &format!("conf.d/b.toml, {expected}"));
        }
    }
    write(&site, "conf.d/b.toml", file_sink("app", "log", "\nrotate = 1"));
    assert_refused(&site, &(INCLUDE.to_owned() + &file_sink("app", "log", "")), "b.toml, line 6: unknown key `rotate`");
}

#[test]
fn cycles_and_what_has_no_end_are_refused() {
    let site = Site::default();
    let include = |pattern: &str| format!("include = ['{pattern}']");
    write(&site, "cycle/a.toml", include("b.toml"));
    write(&site, "cycle/b.toml", include("link"));
    symlink("a.toml", site.path("cycle/link")).unwrap();
    (0..10).for_each(|depth| write(&site, &format!("deep/{depth}"), include(&(depth + 1).to_string())));
    (0..1024).for_each(|number| write(&site, &format!("many/{number}"), ""));
    (0..3).for_each(|number| write(&site, &format!("large/{number}"), format!("#{}", "x".repeat(6 << 20))));
    File::create(site.path("huge")).unwrap().set_len(1 << 30).unwrap();
    mkfifo(&site.path("fifo"), Mode::S_IRWXU).unwrap();
    fs::create_dir(site.path("maze")).unwrap();
    (0..10).for_each(|number| symlink(".", site.path(&format!("maze/{number}"))).unwrap());
    for (pattern, expected) in [
        ("*.toml", "it would include itself (shmqd.toml -> shmqd.toml)"),
        (
            "cycle/a.toml",
            "b.toml, line 1: include: cannot include cycle/link: it would include itself (cycle/a.toml -> ",
        ),
        ("deep/0", "cannot include deep/8: includes may be nested 8 deep"),
        ("many/*", "1024 files at most"),
        ("large/*", "cannot include large/2: the files have more than 16 MiB together"),
        ("huge", "cannot include huge: it has 16 MiB or more"),
        ("fif?", "cannot include fifo: it is a pipe"),
        ("/dev/zero", "it is a device"),
        ("deep", "it is a folder"),
        ("maze/*/*/*/*/*/*/*/*/*/*/x", "more than 100000 names"),
    ] {
        assert_refused(&site, &include(pattern), expected);
    }
}

#[test]
fn a_reload_finds_new_drop_ins_and_is_not_held_up_by_a_pipe() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(INCLUDE.to_owned() + &file_sink("app", "log", "")));
    let mut producer = site.producer("app");
    write(&site, "conf.d/more.toml", file_sink("app", "more.log", ""));
    daemon.reload();
    deliver(&mut producer, 0..1);
    fs::remove_file(site.path("conf.d/more.toml")).unwrap();
    mkfifo(&site.path("conf.d/pipe.toml"), Mode::S_IRWXU).unwrap();
    daemon.reload();
    daemon.wait_for("cannot include conf.d/pipe.toml: it is a pipe");
    deliver(&mut producer, 1..2);
    fs::remove_file(site.path("conf.d/pipe.toml")).unwrap();
    daemon.reload();
    deliver(&mut producer, 2..3);
    daemon.stop();
    assert_eq!([site.read("log"), site.read("conf.d/more.log")], ["0\n1\n2\n", "0\n1\n"]);
}

#[test]
fn the_main_file_may_be_a_pipe_at_the_start_but_not_at_a_reload() {
    let site = Site::default();
    mkfifo(&site.path("pipe"), Mode::S_IRWXU).unwrap();
    let daemon = site.spawn(&mut site.shmqd("--config pipe"));
    let pipe = site.path("pipe");
    let writer = std::thread::spawn(|| File::create(pipe)?.write_all(file_sink("app", "log", "").as_bytes()));
    eventually("it has been read", || writer.is_finished());
    daemon.wait_for("serving");
    daemon.reload();
    assert!(daemon.stop().contains("stays in force: cannot read the configuration pipe: it is a pipe"));
}

#[test]
fn drop_ins_add_fields_to_those_of_the_main_file() {
    let site = Site::default();
    write(&site, "conf.d/zone.toml", "expand = true\n[queue.app.fields]\nzone = '${ZONE}'");
    let sink = file_sink("app", "log", "").replace("raw", "json");
    let mut command = site.configure(format!("{INCLUDE}[queue.app]\nfields = {{ env = 'prod' }}\n{sink}"));
    let daemon = site.start(command.env("ZONE", "west"));
    deliver(&mut site.producer("app"), 0..1);
    daemon.stop();
    let record: serde_json::Value = serde_json::from_str(&site.read("log")).unwrap();
    assert_eq!(record["fields"], serde_json::json!({"env": "prod", "zone": "west"}));
}
