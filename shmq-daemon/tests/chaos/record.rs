//! Numbered records, which can be told from torn ones and from another queue's.

/// The tags that records take in turn.
pub const TAGS: [&str; 3] = ["red", "green", "blue"];

/// The records of one queue.
#[derive(Clone, Copy)]
pub struct Series {
    pub queue: usize,
    /// The most bytes by which a message is lengthened.
    pub padding: usize,
}

pub fn tag_of(number: u64) -> &'static str {
    TAGS[(number / 5) as usize % TAGS.len()]
}

impl Series {
    pub fn message(self, number: u64) -> String {
        let padding = self.padding - number as usize * 37 % (self.padding / 2 + 1);
        format!("{number} of q{} {};", self.queue, "x".repeat(padding))
    }

    /// `None` unless `message` is one of the series, byte for byte.
    pub fn number_of(self, message: &str) -> Option<u64> {
        let number = message.split_once(' ')?.0.parse::<u32>().ok()?.into();
        (message == self.message(number)).then_some(number)
    }
}

/// What has come to one file or collector.
#[derive(Default)]
pub struct Arrivals {
    /// The records, in the order of their arrival.
    pub numbers: Vec<u64>,
    /// Whatever was neither a record nor a report.
    pub garbled: Vec<String>,
    /// The sum of the reports of gaps.
    pub reported_missed: u64,
}

impl Arrivals {
    pub fn add(&mut self, series: Series, message: &str) {
        match series.number_of(message) {
            Some(number) => self.numbers.push(number),
            None => self.garbled.push(message.into()),
        }
    }
}
