//! The key `index`: the name of an index or a data stream, which may depend on a record's time.

use std::fmt::Write;
use std::str::FromStr;

use chrono::DateTime;

/// The conversions of strftime that give digits, and change once an hour at most.
const CONVERSIONS: &str = "YymdHjGV";
/// The servers refuse all of these but the braces, which would look like a file sink's placeholders.
const FORBIDDEN: &str = "\\/*?\"<>|,#:{}";
const MAX_NAME: usize = 255;

#[derive(Clone, Debug)]
pub struct Index {
    pattern: String,
    /// The hour since 1970 that `name` is for.
    hour: Option<u64>,
    name: String,
}

impl FromStr for Index {
    type Err = String;

    fn from_str(pattern: &str) -> Result<Self, String> {
        if !pattern.split('%').skip(1).all(|rest| rest.starts_with(|letter| CONVERSIONS.contains(letter))) {
            return Err(format!("{pattern:?} has an unknown conversion; expected %Y, %y, %m, %d, %H, %j, %G or %V"));
        }
        let mut index = Self { pattern: pattern.into(), hour: None, name: String::new() };
        let name = index.name_at(0);
        let is_forbidden = |letter: &char| FORBIDDEN.contains(*letter) || letter.is_whitespace() || letter.is_control();
        let fault = match name.chars().find(is_forbidden) {
            Some(letter) => format!("it holds {letter:?}"),
            None if name.to_lowercase() != name => "it holds a capital letter".into(),
            None if name.starts_with(['-', '_', '+']) => "it begins with -, _ or +".into(),
            None if matches!(name, "" | "." | "..") => "it is no name".into(),
            None if name.len() > MAX_NAME => format!("it has over {MAX_NAME} bytes"),
            None => return Ok(index),
        };
        Err(format!("{pattern:?} cannot name an index: {fault}; expected a name such as \"logs-%Y.%m.%d\""))
    }
}

impl Index {
    pub fn pattern(&self) -> &str {
        &self.pattern
    }

    /// The name for a record of this time, in UTC.
    pub fn name_at(&mut self, unix_nanos: u64) -> &str {
        let hour = unix_nanos / 3_600_000_000_000;
        if self.hour.replace(hour) != Some(hour) {
            let time = DateTime::from_timestamp(hour as i64 * 3600, 0).unwrap_or_default();
            self.name.clear();
            let _ = write!(self.name, "{}", time.format(&self.pattern));
        }
        &self.name
    }
}

#[cfg(test)]
mod tests {
    use super::Index;

    #[test]
    fn the_name_follows_each_records_time_in_both_directions() {
        let mut index: Index = "a-%Y.%m.%d-%H-%y-%j-%G-%V".parse().unwrap();
        let new_year = 1_798_761_600_000_000_000;
        assert_eq!(index.name_at(new_year), "a-2027.01.01-00-27-001-2026-53");
        assert_eq!(index.name_at(new_year - 1), "a-2026.12.31-23-26-365-2026-53");
        assert_eq!(index.name_at(u64::MAX), "a-2554.07.21-23-54-202-2554-29");
    }
}
