//! Numbered records, which can be told from torn ones and from another queue's.
//!
//! A queue's records come from four strands, each of which keeps its order: its producer, its plain log, and the two
//! outputs in its container's log. The millions of a number tell the strand.

use crate::transforms::{Look, MASK, SECRET};

/// The tags that the producer's records take in turn. The logs have the first two.
pub const TAGS: [&str; 3] = ["red", "green", "blue"];

pub const PRODUCER: usize = 0;
pub const PLAIN: usize = 1;
pub const STDOUT: usize = 2;
pub const STDERR: usize = 3;
const STRAND_LEN: u64 = 1_000_000;

/// A number for each strand.
pub type Position = [u64; 4];
/// The first number of each.
pub const START: Position = [0, STRAND_LEN, 2 * STRAND_LEN, 3 * STRAND_LEN];

pub fn strand_of(number: u64) -> usize {
    (number / STRAND_LEN) as usize
}

pub fn tag_of(number: u64) -> &'static str {
    match strand_of(number) {
        PRODUCER => TAGS[(number / 5) as usize % TAGS.len()],
        PLAIN => TAGS[0],
        _ => TAGS[1],
    }
}

/// The records of one queue.
#[derive(Clone, Copy)]
pub struct Series {
    pub queue: usize,
    /// The most bytes by which a message is lengthened.
    pub padding: usize,
    /// Whether they have something to redact, and a time of their own.
    pub has_secrets: bool,
}

impl Series {
    pub fn message(self, number: u64) -> String {
        self.message_with(number, SECRET)
    }

    fn message_with(self, number: u64, secret: &str) -> String {
        let padding = "x".repeat(self.padding - number as usize * 37 % (self.padding / 2 + 1));
        let token = if self.has_secrets { format!("token:{secret} ") } else { String::new() };
        format!("{number} of q{} {token}{padding};", self.queue)
    }

    /// Its number, and whether it is masked. `None` unless `message` is one of the series, byte for byte.
    fn recognise(self, message: &str) -> Option<(u64, bool)> {
        let number = message.split_once(' ')?.0.parse().ok().filter(|&number| strand_of(number) <= STDERR)?;
        let is_masked = message != self.message(number);
        (!is_masked || message == self.message_with(number, MASK)).then_some((number, is_masked))
    }
}

/// What a destination other than a raw file shows beside a message.
pub struct Details<'a> {
    pub password: Option<&'a str>,
    pub label: Option<&'a str>,
    pub has_own_time: bool,
}

/// What has come to one file or collector.
#[derive(Default)]
pub struct Arrivals {
    /// The records, in the order of their arrival.
    pub numbers: Vec<u64>,
    /// What the transforms have made of each, if the series has secrets.
    pub looks: Vec<(u64, Look)>,
    /// Whatever was neither a record nor a report.
    pub garbled: Vec<String>,
    /// The sum of the reports of gaps.
    pub reported_missed: u64,
}

impl Arrivals {
    pub fn add(&mut self, series: Series, message: &str, details: Option<Details<'_>>) {
        let Some((number, is_masked)) = series.recognise(message) else { return self.garbled.push(message.into()) };
        self.numbers.push(number);
        if series.has_secrets {
            match Look::of(strand_of(number), is_masked, details) {
                Some(look) => self.looks.push((number, look)),
                None => self.garbled.push(format!("wrong fields in {message}")),
            }
        }
    }
}
