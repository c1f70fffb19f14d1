//! `send` and `run` before there is a queue, and after it has been replaced.

use shmq_core::{Order, Queue};

use crate::rig::{Rig, assert_has, messages, wait_until};

#[test]
fn with_create_they_start_first_and_share_one_queue() {
    let rig = Rig::new();
    rig.write("line", "sent\n");
    assert_has(&rig.fails("send app line", 1), "shmq create");
    let commands = ["send app line --create", "run --create app -- echo ran"];
    for ended in commands.repeat(3).into_iter().map(|words| rig.start(words)).collect::<Vec<_>>() {
        let ended = ended.finish();
        assert_eq!((ended.status, &*ended.stderr), (Some(0), ""));
    }
    assert_eq!(rig.stat()["pending"], 6);
}

#[test]
fn they_move_to_a_new_file_and_count_what_the_old_one_is_left_with() {
    for words in ["send app", "run app -- cat"] {
        let (rig, old) = Rig::with_queue(128);
        let mut sender = rig.start(words);
        sender.feed("delivered\n");
        wait_until("the line is there", || rig.stat()["pending"] == 1);
        assert_eq!(messages(&old), [b"delivered"]);
        sender.feed("left\n");
        wait_until("the line is there", || rig.stat()["pending"] == 1);
        rig.queue("next", 256, Order::Clock);
        std::fs::rename(rig.path("next"), rig.path("app")).unwrap();
        sender.feed("moved\n");
        let ended = sender.finish();
        assert_eq!(ended.status, Some(0), "{}", ended.stderr);
        assert_has(&ended.stderr, "was replaced; nobody drains the old file, which holds 1 record");
        assert_eq!(rig.stat()["dropped"], 1);
        assert_eq!(messages(&Queue::open(rig.path("app")).unwrap()), [b"moved"]);
    }
}

#[test]
fn a_line_that_waits_for_room_goes_to_the_queue_that_create_makes_anew() {
    let (rig, old) = Rig::with_queue(128);
    drop(old);
    let mut sender = rig.start("send app --create");
    sender.feed((0..1500).map(|number| format!("{number:0100}\n")).collect::<String>());
    wait_until("it waits", || sender.stderr().contains("has no consumer"));
    let accepted = rig.stat()["pending"].as_u64().unwrap();
    rig.ok("rm --force app");
    assert_eq!(sender.finish().status, Some(0));
    assert_eq!(
        (rig.stat()["dropped"].as_u64(), rig.stat()["pending"].as_u64()),
        (Some(accepted), Some(1500 - accepted))
    );
}

#[test]
fn the_report_of_a_commands_end_follows_its_lines() {
    let (rig, _old) = Rig::with_queue(128);
    rig.write("script", "shmq=$1; $shmq rm --force app; $shmq create app --size 1MiB; echo last; exit 3");
    rig.fails(&format!("run app --report-exits -- sh script {}", crate::rig::SHMQ), 3);
    let lines = rig.run("drain app --format json").json_lines();
    assert_eq!((lines.len(), &lines[0]["message"], &lines[0]["pid"]), (2, &"last".into(), &lines[1]["pid"]));
    assert_eq!(lines[1]["fields"]["event"], "exit");
}
