//! The times that `--since` and `--until` take. They follow journalctl's.

use std::sync::LazyLock;

use chrono::{DateTime, Days, FixedOffset, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone, Utc};
use shmq_text::value;

/// One present for all arguments, so that `--since 5m --until 5m` is no reversed range.
static NOW: LazyLock<DateTime<Utc>> = LazyLock::new(Utc::now);

/// The instants that a written time stands for, in nanoseconds since 1970.
///
/// A time with seconds lasts to the end of its last digit, so that one that was copied from the
/// output holds its record. A local time that comes twice, when clocks go back, spans both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    pub first: u64,
    pub last: u64,
    /// Whether it named no zone, and so was read in the local one.
    pub is_local: bool,
}

impl Moment {
    pub fn parse(text: &str) -> Result<Self, String> {
        let words = text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
        relative(&words).or_else(|| absolute(&words)).ok_or_else(|| {
            format!(
                "{text:?} is not a time; expected one such as 10m, 09:30, 2026-01-02, \"2026-01-02 09:30:15\", \
                 2026-01-02T09:30:15Z, now, today or yesterday"
            )
        })
    }

    pub fn is_in_future(&self) -> bool {
        self.first > unix_nanos(*NOW)
    }

    fn exactly(nanos: u64) -> Self {
        Self { first: nanos, last: nanos, is_local: false }
    }
}

/// Times that no record can have become the nearest that one can.
fn unix_nanos(time: DateTime<Utc>) -> u64 {
    match u64::try_from(time.timestamp()) {
        Ok(seconds) => seconds.saturating_mul(1_000_000_000).saturating_add(time.timestamp_subsec_nanos().into()),
        Err(_) => 0,
    }
}

/// `now`, `10m`, `-10m`, `10 min ago`, or ahead: `+10m`.
fn relative(text: &str) -> Option<Moment> {
    let now = unix_nanos(*NOW);
    if text == "now" {
        return Some(Moment::exactly(now));
    }
    let nanos = |span: &str| Some(u64::try_from(value::duration(span).ok()?.as_nanos()).unwrap_or(u64::MAX));
    if let Some(span) = text.strip_prefix('+') {
        return Some(Moment::exactly(now.saturating_add(nanos(span)?)));
    }
    let span = text.strip_prefix('-').or_else(|| text.strip_suffix("ago")).unwrap_or(text);
    Some(Moment::exactly(now.saturating_sub(nanos(span)?)))
}

/// A day, a time of day or both, and perhaps a zone.
fn absolute(text: &str) -> Option<Moment> {
    let (text, zone) = split_zone(text);
    let today =
        zone.map_or_else(|| NOW.with_timezone(&Local).date_naive(), |zone| NOW.with_timezone(&zone).date_naive());
    let (time, digit_nanos) = match split_day(text, today) {
        Some((day, "")) => (day.and_time(NaiveTime::MIN), 1),
        Some((day, rest)) => time_on(day, rest.strip_prefix([' ', 't'])?)?,
        None => time_on(today, text)?,
    };
    let (first, last) = match zone {
        Some(zone) => instants(&zone, time)?,
        None => instants(&Local, time)?,
    };
    Some(Moment { first, last: last.saturating_add(digit_nanos - 1), is_local: zone.is_none() })
}

/// Takes `Z`, `UTC`, `+01:00` or `-0500` off the end.
fn split_zone(text: &str) -> (&str, Option<FixedOffset>) {
    if let Some(rest) = text.strip_suffix('z').or_else(|| text.strip_suffix("utc")) {
        return (rest.trim_end(), FixedOffset::east_opt(0));
    }
    // A sign that comes before the first colon belongs to the date.
    let sign = text.rfind(['+', '-']).filter(|&at| text[..at].contains(':') && text.len() - at <= "+00:00".len());
    match sign.and_then(|at| Some((at, text[at..].parse().ok()?))) {
        Some((at, zone)) => (text[..at].trim_end(), Some(zone)),
        None => (text, None),
    }
}

fn split_day(text: &str, today: NaiveDate) -> Option<(NaiveDate, &str)> {
    let named = [("today", today), ("yesterday", today - Days::new(1)), ("tomorrow", today + Days::new(1))];
    let by_name = named.into_iter().find_map(|(name, day)| Some((day, text.strip_prefix(name)?)));
    // With a shorter year, `26-01-02` would be a day of antiquity.
    let has_full_year = text.find('-') == Some(4);
    by_name.or_else(|| NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok().filter(|_| has_full_year))
}

/// Also gives how many nanoseconds the time's last digit is worth, or 1 if it has no seconds.
fn time_on(day: NaiveDate, text: &str) -> Option<(NaiveDateTime, u64)> {
    if let Ok(time) = NaiveTime::parse_from_str(text, "%H:%M") {
        return Some((day.and_time(time), 1));
    }
    let time = NaiveTime::parse_from_str(text, "%H:%M:%S%.f").ok()?;
    let decimals = text.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(9));
    Some((day.and_time(time), 10_u64.pow(9 - decimals as u32)))
}

/// The first and the last time that the clocks of `zone` showed `time`. For a time that they jumped
/// over, the moment of the jump.
fn instants(zone: &impl TimeZone, time: NaiveDateTime) -> Option<(u64, u64)> {
    let shown_at = |time: NaiveDateTime| {
        let found = zone.from_local_datetime(&time);
        // At the very edge of a change, chrono also offers an instant at which clocks showed another time.
        let candidates = [found.clone().earliest(), found.latest()].into_iter().flatten();
        let real = candidates.filter(|instant| zone.from_utc_datetime(&instant.naive_utc()).naive_local() == time);
        let nanos: Vec<_> = real.map(|instant| unix_nanos(instant.to_utc())).collect();
        Some((*nanos.iter().min()?, *nanos.iter().max()?))
    };
    shown_at(time).or_else(|| {
        // The longest jump so far was a day.
        let midnight = time.date().and_time(NaiveTime::MIN);
        let minutes = (0..3 * 24 * 60).map(|minute| midnight + TimeDelta::minutes(minute));
        minutes.filter(|&later| later > time).find_map(shown_at)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn spans_count_from_one_present() {
        let now = Moment::parse("NOW").unwrap().first;
        for (text, seconds) in
            [("10m", 600), ("-10m", 600), ("10 min ago", 600), ("1h30m", 5400), ("2 days ago", 172_800)]
        {
            assert_eq!(Moment::parse(text), Ok(Moment::exactly(now - seconds * SECOND)), "{text}");
        }
        assert_eq!(Moment::parse("+5s"), Ok(Moment::exactly(now + 5 * SECOND)));
        assert_eq!(Moment::parse("900 years ago"), Ok(Moment::exactly(0)));
    }

    #[test]
    fn a_time_with_seconds_lasts_to_the_end_of_its_last_digit() {
        const HALF_PAST_NINE: u64 = 1_767_346_200 * SECOND;
        for (text, after, length) in [
            ("2026-01-02 09:30 UTC", 0, 1),
            ("2026-01-02T10:30+01:00", 0, 1),
            ("2026-01-02T09:30:15Z", 15 * SECOND, SECOND),
            ("2026-01-02 04:30:00.5 -0500", SECOND / 2, SECOND / 10),
            ("2026-01-02t09:30:00.000001z", 1000, 1000),
            ("2026-01-02T09:30:00.0000000019Z", 1, 1),
        ] {
            let first = HALF_PAST_NINE + after;
            assert_eq!(Moment::parse(text), Ok(Moment { first, last: first + length - 1, is_local: false }), "{text}");
        }
    }

    #[test]
    fn named_days_begin_at_midnight() {
        let today = unix_nanos(*NOW) / (86_400 * SECOND) * 86_400;
        for (text, second) in [
            ("today UTC", today),
            ("yesterday UTC", today - 86_400),
            ("tomorrow 0:01Z", today + 86_460),
            ("9:30Z", today + 34_200),
        ] {
            assert_eq!(Moment::parse(text), Ok(Moment::exactly(second * SECOND)), "{text}");
        }
    }

    #[test]
    fn years_that_no_record_has_are_clamped() {
        assert_eq!(Moment::parse("1900-01-01").unwrap().last, 0);
        assert_eq!(Moment::parse("9999-12-31 23:59:59").unwrap().first, u64::MAX);
    }

    #[test]
    fn other_text_is_refused() {
        let texts = "|10|ago|z|-|+|25:00|09:61|9|2026-02-30|26-01-02|2026-01|2026-01-02t|01/02/2026|09:30 cet|09:30+99:00\
                     |09:30+01:00x|09:30pm|todayish|-10m ago|é-é:é";
        for text in texts.split('|') {
            assert!(Moment::parse(text).is_err(), "{text:?}");
        }
    }
}
