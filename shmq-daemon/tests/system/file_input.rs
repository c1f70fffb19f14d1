//! The file input under the real logrotate.

use std::fs::{self, File};
use std::io::Write;

use crate::site::{Site, assert_same, eventually, file_sink, numbers};

fn logrotate(site: &Site, directives: &str, round: usize) {
    // `dateext` needs a new name each time.
    let directives = directives.replace("ROUND", &format!("{round:02}"));
    fs::write(site.path("rule"), format!("{} {{\nrotate 9\n{directives}\n}}\n", site.path("in/a.log").display()))
        .unwrap();
    let output = site.command("logrotate").args(["--force", "--state", "status", "rule"]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn each_line_comes_once_through_logrotates_ways_while_shmqd_runs_and_while_it_is_down() {
    let ways = [
        ("create\ncompress\ndelaycompress", "in/a.log"),
        ("create\ncompress\ndelaycompress", "in/a.log*"),
        ("copytruncate\ncompress", "in/*.log"),
        ("create\ncompress\ndateext\ndateformat -%Y%m%dROUND", "in/a.log"),
        ("copytruncate\ndateext\ndateformat -%Y%m%dROUND", "in/a.log*"),
        ("copytruncate\nextension .log", "in/*.log"),
        ("create\ncompress\nolddir old", "in/**"),
    ];
    for (directives, paths) in ways {
        println!("{directives:?} with {paths}");
        let site = Site::default();
        fs::create_dir_all(site.path("in/old")).unwrap();
        let add = |round: usize| {
            let mut file = File::options().create(true).append(true).open(site.path("in/a.log")).unwrap();
            file.write_all(numbers(round * 500..(round + 1) * 500).as_bytes()).unwrap();
        };
        let has_all = |rounds: usize| {
            eventually("the lines have arrived", || site.read("out").len() >= numbers(0..rounds * 500).len())
        };
        let input = format!("state_dir = 'state'\n[[queue.app.input]]\ntype = 'file'\npaths = '{paths}'\n");
        let mut shmqd = site.configure(input + &file_sink("app", "out", ""));
        add(0);
        let mut daemon = Some(site.start(&mut shmqd));
        has_all(1);
        for round in 1..7 {
            daemon.take_if(|_| round == 4);
            add(2 * round - 1);
            logrotate(&site, directives, round);
            add(2 * round);
        }
        let daemon = site.start(&mut shmqd);
        has_all(13);
        daemon.stop();
        let mut got: Vec<usize> = site.read("out").lines().map(|line| line.parse().unwrap()).collect();
        got.sort_unstable();
        assert_same(&got.iter().map(|number| format!("{number}\n")).collect::<String>(), &numbers(0..6500));
    }
}
