//! Times as RFC 3339 text.

use std::io::Write;
use std::time::{Duration, SystemTime};

/// Writes times such as `2026-01-31T08:15:00.123456Z`, working out the date once a second.
#[derive(Clone, Debug)]
pub struct Rfc3339 {
    second: u64,
    micros: u64,
    text: [u8; 27],
    /// Gives the seconds east of UTC at a second since 1970.
    zone: Option<fn(u64) -> i32>,
    offset_minutes: i32,
}

impl Default for Rfc3339 {
    fn default() -> Self {
        Self { second: 0, micros: 0, text: *b"1970-01-01T00:00:00.000000Z", zone: None, offset_minutes: 0 }
    }
}

impl Rfc3339 {
    /// Writes the times of a zone, with an offset such as `+01:00` for the `Z`. `offset_at` gives the
    /// zone's seconds east of UTC at a second since 1970.
    pub fn in_zone(offset_at: fn(u64) -> i32) -> Self {
        Self { zone: Some(offset_at), ..Self::default() }
    }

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
        if self.zone.is_some() {
            self.replace_z_with_offset(out);
        }
    }

    #[cold]
    fn replace_z_with_offset(&self, out: &mut Vec<u8>) {
        let sign = if self.offset_minutes < 0 { '-' } else { '+' };
        let minutes = self.offset_minutes.abs();
        out.pop();
        let _ = write!(out, "{sign}{:02}:{:02}", minutes / 60, minutes % 60);
    }

    #[cold]
    fn set_second(&mut self, second: u64) {
        self.second = second;
        let minutes = self.zone.map_or(0, |offset_at| offset_at(second) / 60);
        // A local time before 1970 cannot be written, and stays in UTC.
        let local_second = second.checked_add_signed(60 * i64::from(minutes));
        self.offset_minutes = local_second.map_or(0, |_| minutes);
        let second = local_second.unwrap_or(second);
        // 64 bits of nanoseconds end in the year 2554, so the text always fits.
        let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + Duration::from_secs(second));
        let _ = write!(&mut self.text[..], "{time}");
    }
}
