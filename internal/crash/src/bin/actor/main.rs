//! The other process in every test: `actor ROLE QUEUE [ARGUMENT...]`.

mod churning;
mod consuming;
mod launcher;
mod lists;
mod producing;
mod steady;
mod subject;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shmq_core::{Options, Order, Queue};
use shmq_crash::trial;

/// Tells whether the input is still open.
fn is_wanted() -> impl Fn() -> bool {
    let is_open = Arc::new(AtomicBool::new(true));
    let flag = Arc::clone(&is_open);
    std::thread::spawn(move || {
        let _ = std::io::stdin().read_to_end(&mut Vec::new());
        flag.store(false, Relaxed);
    });
    move || is_open.load(Relaxed)
}

fn main() {
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL).unwrap();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [role, queue, rest @ ..] = &arguments[..] else { panic!("usage: actor ROLE QUEUE [ARGUMENT...]") };
    let queue = Path::new(queue);
    let number = |text: &str| text.parse::<u32>().unwrap();
    match (*role, rest) {
        ("produce", [writer]) => producing::in_rounds(queue, number(writer), is_wanted()),
        ("stream", [writer]) => producing::without_pause(queue, number(writer), is_wanted()),
        ("churn", [first_writer]) => churning::churn(queue, number(first_writer), is_wanted()),
        ("say", words) => producing::say(queue, words),
        ("flood", []) => producing::flood(queue, is_wanted()),
        ("pass-token", [turns]) => producing::pass_token(queue, number(turns)),
        ("race", [place]) => shmq_crash::relay_race::run(queue, number(place).into()),
        ("children", [children, end]) => producing::run_children(queue, number(children), *end == "killed"),
        ("consume", []) => consuming::with_checkpoints(queue, is_wanted()),
        ("print", []) => consuming::print(queue),
        ("reclaim", []) => Queue::open(queue).unwrap().consumer().unwrap().reclaim().unwrap(),
        ("outlive-truncation", []) => consuming::outlive_truncation(queue),
        ("launch", []) => launcher::serve(&queue.with_extension("journal")),
        ("steady", []) => steady::stream(queue),
        ("list", [first, count]) => lists::append(queue, number(first).into(), number(count).into()),
        ("stack", [first, count]) => lists::add(queue, number(first).into(), number(count).into()),
        ("take-stack", []) => lists::take_all(queue, is_wanted()),
        ("half-append", [node]) => lists::half_append(queue, number(node).into()),
        ("create", [size, mode]) => {
            let options = Options::new().size(number(size).into()).mode(u32::from_str_radix(mode, 8).unwrap());
            match Queue::open_or_create(queue, &options) {
                Ok(queue) => queue.producer("creator").unwrap().append(b"here").unwrap(),
                Err(error) => print!("{error}"),
            }
        }
        ("trial", ["producer", fault]) => trial::producer(Order::Clock, fault),
        ("trial", ["consumer", fault]) => trial::consumer(Order::Clock, fault),
        _ => panic!("unknown role: {arguments:?}"),
    }
}
