//! Reading values as people type them. Each error says what was expected.

use std::time::Duration;

use shmq_core::{Level, Order};

/// The value whose name is `text`, in any case.
pub fn one_of<T: Copy>(text: &str, what: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{text:?} is not {what}; expected one of {}", names.join(", "))
    })
}

/// Bytes: `4096`, `32MiB`, `32 mb`, `1.5G`. Every unit is a power of 1,024.
pub fn size(text: &str) -> Result<u64, String> {
    let compact: String = text.split_whitespace().collect();
    // The parser overflows when it rounds these digits up.
    let is_refused = text.contains(',') || compact.replace(['.', '_'], "").contains(&u64::MAX.to_string());
    let parsed = if is_refused { None } else { parse_size::Config::new().with_binary().parse_size(&compact).ok() };
    parsed.ok_or_else(|| format!("{text:?} is not a size; expected one such as 4096, 512KiB or 32MiB"))
}

/// A size with one decimal at most, in the largest unit that fits: `1.5 MiB`.
pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let number = format!("{:.1}", bytes as f64 / 1024_f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
}

/// A duration: `250ms`, `5 s`, `1h 30m`, `7 days`. `m` and `M` are minutes.
pub fn duration(text: &str) -> Result<Duration, String> {
    let compact: String = text.to_lowercase().split_whitespace().collect();
    sum_of_terms(&compact)
        .ok_or_else(|| format!("{text:?} is not a duration; expected a number with a unit, such as 250ms, 5s or 1h"))
}

/// Adds up the `1h` and `30m` of `1h30m`. humantime's own sum panics when it comes to exactly 2^64 seconds.
fn sum_of_terms(text: &str) -> Option<Duration> {
    if !text.ends_with(char::is_alphabetic) {
        return (text == "0").then_some(Duration::ZERO);
    }
    let mut sum = Duration::ZERO;
    for term in text.as_bytes().chunk_by(|byte, next| !(byte.is_ascii_alphabetic() && next.is_ascii_digit())) {
        let term = str::from_utf8(term).ok()?;
        sum = sum.checked_add(humantime::parse_duration(term).ok()?)?;
    }
    Some(sum)
}

/// A level, by its name, a usual short form, or syslog's number.
pub fn level(text: &str) -> Result<Level, String> {
    let short = [
        ("emerg", Level::Emergency),
        ("panic", Level::Emergency),
        ("crit", Level::Critical),
        ("fatal", Level::Critical),
        ("err", Level::Error),
        ("warn", Level::Warning),
        ("informational", Level::Info),
        ("trace", Level::Debug),
    ];
    let names: Vec<_> = (0..8).filter_map(Level::from_syslog).map(|level| (level.name(), level)).collect();
    let other = one_of(text, "", &short).ok().or_else(|| Level::from_syslog(text.trim().parse().ok()?));
    other.map_or_else(|| one_of(text, "a level", &names).map_err(|error| error + ", or 0 to 7"), Ok)
}

/// `clock`, `ticket` or `quick`.
pub fn order(text: &str) -> Result<Order, String> {
    one_of(text, "an order", &[("clock", Order::Clock), ("ticket", Order::Ticket), ("quick", Order::Quick)])
}

/// Permission bits in octal: `660`, `0660` or `0o660`.
pub fn mode(text: &str) -> Result<u32, String> {
    let digits = text.trim().trim_start_matches("0o");
    let mode = u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| format!("{text:?} is not a mode; expected octal permission bits such as 0660"))
}

/// A group's number, from its name or its number.
pub fn group(text: &str) -> Result<u32, String> {
    let named = nix::unistd::Group::from_name(text.trim()).ok().flatten().map(|group| group.gid.as_raw());
    let gid = named.or_else(|| text.trim().parse().ok()).filter(|&gid| gid != u32::MAX);
    gid.ok_or_else(|| format!("there is no group {text:?}; expected a group's name or number"))
}

/// `HOST:PORT`, to listen on. A missing host stands for every IPv4 address.
pub fn listen_address(text: &str) -> Result<String, String> {
    let expected = || format!("{text:?} is not an address; expected HOST:PORT, such as 127.0.0.1:9464 or [::1]:9464");
    let (host, port) = text.trim().rsplit_once(':').ok_or_else(expected)?;
    let is_bracketed = host.starts_with('[') && host.ends_with(']');
    if port.parse::<u16>().is_err() || host.contains(['/', ' ']) || host.contains(':') && !is_bracketed {
        return Err(expected());
    }
    Ok(format!("{}:{port}", if host.is_empty() { "0.0.0.0" } else { host }))
}

/// `KEY=VALUE`, where the value may be empty.
pub fn field(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.into(), value.into())).ok_or_else(|| "expected KEY=VALUE, such as env=prod".into())
}
