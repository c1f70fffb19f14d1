//! The time that a record states in one of its fields.

use chrono::{DateTime, Local, NaiveDateTime};
use shmq_core::Record;

const SECOND: u64 = 1_000_000_000;
/// A number counts from 2001 to 2199. Anything else is more likely a duration, and its unit could not be told.
const SECONDS: std::ops::Range<u64> = 1_000_000_000..7_258_118_400;
const WITH_ZONE: [&str; 4] =
    ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f %#z", "%Y/%m/%d %H:%M:%S%.f %#z", "%d/%b/%Y:%H:%M:%S %z"];
const WITHOUT_ZONE: [&str; 3] = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f", "%Y/%m/%d %H:%M:%S%.f"];

/// In nanoseconds since 1970, from the first field named `key` that holds a time.
pub(super) fn time_in(record: &Record<'_>, key: &[u8]) -> Option<u64> {
    record.fields().filter(|(found, _)| *found == key).find_map(|(_, value)| parse(value))
}

pub(super) fn parse(value: &[u8]) -> Option<u64> {
    let text = str::from_utf8(value).ok().filter(|text| text.len() <= 64)?.trim().trim_matches('"');
    since_1970(text).or_else(|| u64::try_from(date(text)?).ok().filter(|&time| time > 0 && time / SECOND < SECONDS.end))
}

/// Seconds, or thousandths, millionths or billionths of them, with or without a fraction and an exponent.
fn since_1970(text: &str) -> Option<u64> {
    let (number, exponent) = match text.split_once(['e', 'E']) {
        Some((number, exponent)) => (number, exponent.parse::<u8>().ok()?),
        None => (text, 0),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = whole.bytes().chain(fraction.bytes());
    // In each unit a time has these many digits before the point, and its first 19 are the nanoseconds.
    if !digits.clone().all(|digit| digit.is_ascii_digit())
        || ![10, 13, 16, 19].contains(&(whole.len() + usize::from(exponent)))
    {
        return None;
    }
    let time =
        digits.chain(std::iter::repeat(b'0')).take(19).fold(0, |time, digit| time * 10 + u64::from(digit - b'0'));
    SECONDS.contains(&(time / SECOND)).then_some(time)
}

fn date(text: &str) -> Option<i64> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return time.timestamp_nanos_opt();
    }
    // Python and Java put a comma before the fraction.
    let text = text.replace(',', ".").replace(" UTC", " Z");
    let zoned = WITH_ZONE.iter().find_map(|format| DateTime::parse_from_str(&text, format).ok());
    let local = || {
        let time = WITHOUT_ZONE.iter().find_map(|format| NaiveDateTime::parse_from_str(&text, format).ok())?;
        Some(time.and_local_timezone(Local).earliest()?.fixed_offset())
    };
    zoned.or_else(local)?.timestamp_nanos_opt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ways_in_which_loggers_write_a_time_give_the_same_one() {
        let ways = [
            "2026-01-02T03:04:05.678Z",
            "2026-01-02t04:04:05.678+01:00",
            "2026-01-02T04:04:05.678+0100",
            "2026-01-02 03:04:05.678 UTC",
            "2026-01-02 04:04:05,678 +01",
            "2026-01-02 04:04:05.678+0100",
            "\"2026-01-02T03:04:05.678000000Z\"",
            "1767323045.678",
            "1.767323045678e9",
            "1767323045678",
            "1767323045678000",
            "1767323045678000000",
        ];
        for way in ways {
            assert_eq!(parse(way.as_bytes()), Some(1_767_323_045_678_000_000), "{way}");
        }
        assert_eq!(parse(b"02/Jan/2026:04:04:05 +0100"), Some(1_767_323_045 * SECOND));
    }

    #[test]
    fn durations_and_times_out_of_range_are_none() {
        let others =
            ["", "0.25", "250", "150000000", "9999999999999999999", "0001-01-01T00:00:00Z", "9999-01-01T00:00:00Z"];
        for other in others.into_iter().chain(["1970-01-01T00:00:00Z", "-1767323045", "e10", "12:00", "soon"]) {
            assert_eq!(parse(other.as_bytes()), None, "{other}");
        }
    }
}
