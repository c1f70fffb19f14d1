//! A queue's `min_level`.

use nix::sys::signal::Signal;
use shmq_core::{Level, Log, WhenFull};

use crate::site::{Site, eventually, file_sink};

fn config(keys: &str) -> String {
    format!("[queue.app]\nsize = '1MiB'\n{keys}\n") + &file_sink("app", "log", "")
}

#[test]
fn the_key_is_put_in_force_at_the_start_and_by_each_reload_only() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(config("min_level = 'WARN'")));
    assert_eq!(site.status("app").min_level, Level::Warning);
    site.queue("app").set_min_level(Level::Info);
    std::fs::remove_file(site.path("log")).unwrap();
    daemon.signal(Signal::SIGUSR1);
    eventually("the sink is reopened", || site.path("log").exists());
    assert_eq!(site.status("app").min_level, Level::Info);
    for (keys, wanted) in
        [("min_level = 'warning'", Level::Warning), ("min_level = 3", Level::Error), ("", Level::Debug)]
    {
        site.configure(config(keys));
        daemon.reload();
        assert_eq!(site.status("app").min_level, wanted);
    }
}

#[test]
fn without_the_key_the_queue_keeps_its_level() {
    let site = Site::default();
    site.queue("app").set_min_level(Level::Error);
    site.start(&mut site.configure(config(""))).reload();
    assert_eq!(site.status("app").min_level, Level::Error);
}

#[test]
fn a_queue_that_is_made_anew_gets_the_level() {
    let site = Site::default();
    let _daemon = site.start(&mut site.configure(config("min_level = 'error'")));
    std::fs::remove_file(site.path("app")).unwrap();
    eventually("it has the level", || site.path("app").exists() && site.status("app").min_level == Level::Error);
}

#[test]
fn a_backlog_below_the_level_passes_a_spool_with_its_types_and_its_report_of_loss() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let values = [("n", 7.into())];
    producer.append_all([Log::new(Level::Debug, "early").with_values(&values)], WhenFull::Drop).unwrap();
    while producer.append(&[b'x'; 4000]).is_ok() {}
    let sink = "[[queue.app.sink]]\ntype = 'file'\npath = 'log'\nformat = 'json'\nspool = '4MiB'";
    let config = format!("state_dir = 'state'\n[queue.app]\nsize = '1MiB'\nmin_level = 'emerg'\n{sink}");
    let _daemon = site.start(&mut site.configure(config));
    eventually("the loss is reported", || site.read("log").contains(r#""event":"dropped","count":1,"#));
    assert!(site.read("log").contains(r#""message":"early","fields":{"n":7}}"#));
}
