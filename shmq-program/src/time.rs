//! Times as RFC 3339 text.

use std::io::Write;
use std::time::{Duration, SystemTime};

/// Writes times such as `2026-01-31T08:15:00.123456Z`, working out the date once a second.
#[derive(Clone, Debug)]
pub struct Rfc3339 {
    second: u64,
    micros: u64,
    text: [u8; 27],
}

impl Default for Rfc3339 {
    fn default() -> Self {
        Self { second: 0, micros: 0, text: *b"1970-01-01T00:00:00.000000Z" }
    }
}

impl Rfc3339 {
    /// Appends the time that is `unix_nanos` after 1970.
    #[inline]
    pub fn write(&mut self, unix_nanos: u64, out: &mut Vec<u8>) {
        if unix_nanos / 1000 != self.micros {
            self.micros = unix_nanos / 1000;
            if self.micros / 1_000_000 != self.second {
                self.set_second(self.micros / 1_000_000);
            }
            let fraction = (self.micros % 1_000_000) as u32;
            for (digit, unit) in self.text[20..26].iter_mut().zip([100_000, 10_000, 1000, 100, 10, 1]) {
                *digit = b'0' + (fraction / unit % 10) as u8;
            }
        }
        out.extend_from_slice(&self.text);
    }

    #[cold]
    fn set_second(&mut self, second: u64) {
        self.second = second;
        // 64 bits of nanoseconds end in the year 2554, so the text always fits.
        let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + Duration::from_secs(second));
        let _ = write!(&mut self.text[..], "{time}");
    }
}
