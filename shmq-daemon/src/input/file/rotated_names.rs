//! The names that rotation gives to a log's files.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Those of files that cannot be read as text.
const FOREIGN: [&str; 8] = [".bz2", ".lz", ".lz4", ".lzma", ".xz", ".zip", ".zst", ".Z"];

/// Where a file comes among those of its log. Its time may be that of a copy, and later than its text.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank<'a> {
    Unknown,
    Numbered(Reverse<u16>),
    Dated(&'a [u8]),
    Current,
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}

pub(super) fn is_packed(path: &Path) -> bool {
    name_of(path).ends_with(b".gz")
}

/// Whether it is packed in another way than by gzip.
pub(super) fn is_foreign(path: &Path) -> bool {
    FOREIGN.iter().any(|end| name_of(path).ends_with(end.as_bytes()))
}

/// The kubelet packs a rotated file into such a one, and then renames that.
pub(super) fn is_half_packed(path: &Path) -> bool {
    name_of(path).strip_suffix(b".tmp").is_some_and(|name| rotation_of(Path::new(OsStr::from_bytes(name))).is_some())
}

/// What a rotation puts into a name: `.1`, or a date such as `-20260102`. `-1` is more likely another log's.
fn rank_of_mark(mark: &[u8]) -> Option<Rank<'_>> {
    let [separator @ (b'.' | b'-' | b'_'), rest @ ..] = mark else { return None };
    let digits = rest.iter().filter(|byte| byte.is_ascii_digit()).count();
    let is_date = digits >= 6
        && matches!(rest, [b'1' | b'2', _, _, b'0'..=b'9', ..])
        && rest.iter().all(|byte| b"0123456789._-:TZ".contains(byte));
    match str::from_utf8(rest).ok()?.parse() {
        _ if is_date => Some(Rank::Dated(rest)),
        Ok(number) if *separator == b'.' && digits == rest.len() && digits <= 3 => {
            Some(Rank::Numbered(Reverse(number)))
        }
        _ => None,
    }
}

/// If `path` is named as a rotated file, such as `app.log.2.gz` or `app-2026-01-02.log`: its log's path, and its rank.
pub(super) fn rotation_of(path: &Path) -> Option<(PathBuf, Rank<'_>)> {
    let name = name_of(path);
    let name = name.strip_suffix(b".gz").unwrap_or(name);
    let extension =
        name.iter().rposition(|&byte| byte == b'.').filter(|&dot| name[dot + 1..].iter().all(u8::is_ascii_alphabetic));
    let (marked, extension) = name.split_at(extension.unwrap_or(name.len()));
    let (start, rank) = (1..marked.len()).find_map(|start| Some((start, rank_of_mark(&marked[start..])?)))?;
    Some((path.with_file_name(OsStr::from_bytes(&[&marked[..start], extension].concat())), rank))
}

/// The path of the log that the file at `path` is of, as far as its name tells.
pub(super) fn log_of(path: &Path) -> PathBuf {
    let unpacked = || if is_packed(path) { path.with_extension("") } else { path.into() };
    rotation_of(path).map_or_else(unpacked, |(log, _)| log)
}

/// A name that a file shares with all that it may be rotated to, in any folder. A log may have a date in its own name.
pub(super) fn family_of(path: &Path) -> PathBuf {
    log_of(&log_of(path)).file_name().unwrap_or_default().into()
}

/// Whether a file at `path` may hold the text of the log at `stem`. The next day's log does not, however alike they are.
pub(super) fn may_be_copy(path: &Path, stem: &Path) -> bool {
    is_packed(path) || log_of(path).file_name() == stem.file_name()
}

pub(super) fn rank_of(path: &Path) -> Rank<'_> {
    rotation_of(path).map_or(Rank::Current, |(_, rank)| rank)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_of_the_usual_rotations_lead_to_their_log_and_others_do_not() {
        let suffixes =
            [".1", ".12.gz", ".gz", "-20260102", "-2026010203.gz", ".2026-01-02_03", ".20260131T081500.123456Z"];
        let within = ["app.1.log", "app.1.log.gz", "app-2026-01-02T03-04-05.678.log.gz", "app.2026-01-02.0.log"];
        for name in suffixes.map(|suffix| format!("app.log{suffix}")).into_iter().chain(within.map(String::from)) {
            assert_eq!(log_of(Path::new(&name)), Path::new("app.log"), "{name}");
        }
        for name in ["app-1.log", "app.log-2nd", "app.4711.log", "app.log.old", "0.log", ".1", "worker-2", "app.log.+1"]
        {
            assert_eq!(log_of(Path::new(name)), Path::new(name));
        }
    }
}
