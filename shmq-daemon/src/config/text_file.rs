//! Reading the files that a configuration is made of. The main thread does it, so it must come to an end.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use shmq_text::value::show_size;

/// A file's device and inode.
pub type Identity = (u64, u64);

pub struct TextFile {
    file: File,
    pub identity: Identity,
}

impl TextFile {
    /// Opens whatever is at `path`. A pipe is waited for.
    pub fn open_any(path: &Path) -> Result<Self, String> {
        let file = File::open(path).map_err(|error| error.to_string())?;
        let found = file.metadata().map_err(|error| error.to_string())?;
        Ok(Self { file, identity: (found.dev(), found.ino()) })
    }

    /// Opens a regular file, and refuses anything else without waiting.
    pub fn open_regular(path: &Path) -> Result<Self, String> {
        // Opening a device may act on it, so the path is looked at first. It may be replaced before it is opened.
        regular(fs::metadata(path))?;
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path);
        let file = file.map_err(|error| error.to_string())?;
        let found = regular(file.metadata())?;
        Ok(Self { file, identity: (found.dev(), found.ino()) })
    }

    /// Its text, if it has less than `limit` bytes.
    pub fn read(self, limit: usize) -> Result<String, String> {
        let mut bytes = Vec::new();
        if self.file.take(limit as u64).read_to_end(&mut bytes).map_err(|error| error.to_string())? == limit {
            return Err(format!("it has {} or more; is it the right file?", show_size(limit as u64)));
        }
        decode(&bytes)
    }
}

fn regular(found: io::Result<Metadata>) -> Result<Metadata, String> {
    let found = found.map_err(|error| error.to_string())?;
    let kind = match found.file_type() {
        kind if kind.is_file() => return Ok(found),
        kind if kind.is_dir() => "a folder",
        kind if kind.is_fifo() => "a pipe",
        kind if kind.is_socket() => "a socket",
        _ => "a device",
    };
    Err(format!("it is {kind}; expected a regular file"))
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        // An odd byte at the end becomes a lone surrogate, which is refused.
        let units: Vec<_> = rest.chunks(2).map(|pair| pair.try_into().map_or(0xD800, unit)).collect();
        String::from_utf16(&units).map_err(|_| "it is not valid UTF-16; save it as UTF-8".to_owned())
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => Err("it holds NUL bytes; save it as text in UTF-8".into()),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = rest[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }
}
