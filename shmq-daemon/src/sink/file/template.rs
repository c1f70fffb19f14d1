//! A path with `{tag}`, `{level}` or `{queue}` in it.
//!
//! A tag is any bytes that a producer chose. It is percent-encoded, so that it stays within one name,
//! different tags get different names, and none gets a name that has another use.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use shmq_core::Level;

use super::rotated::is_rotation_suffix;
use super::settings::FileSettings;

/// Stands for the tag and the level in the path of the file for everything else.
const OTHER: &str = "_other";

#[derive(Clone, PartialEq)]
enum Piece {
    Text(Vec<u8>),
    Tag,
    Level,
}

/// One component of the path.
struct Name(Vec<Piece>);

impl Name {
    fn parse(mut rest: &[u8], queue: &OsStr) -> Self {
        let placeholders =
            [("{tag}", Piece::Tag), ("{level}", Piece::Level), ("{queue}", Piece::Text(queue.as_bytes().into()))];
        let mut pieces = Vec::new();
        while let Some(&byte) = rest.first() {
            let found = placeholders.iter().find(|(text, _)| rest.starts_with(text.as_bytes()));
            let (len, piece) = found.map_or((1, Piece::Text(vec![byte])), |(text, piece)| (text.len(), piece.clone()));
            rest = &rest[len..];
            match (pieces.last_mut(), piece) {
                (Some(Piece::Text(text)), Piece::Text(more)) => text.extend(more),
                (_, piece) => pieces.push(piece),
            }
        }
        Self(pieces)
    }

    fn is_fixed(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Text(_)))
    }

    fn fill(&self, tag: &str, level: &str) -> OsString {
        let pieces = self.0.iter().map(|piece| match piece {
            Piece::Text(text) => &text[..],
            Piece::Tag => tag.as_bytes(),
            Piece::Level => level.as_bytes(),
        });
        OsString::from_vec(pieces.collect::<Vec<_>>().concat())
    }

    /// The name that `name` would have been rotated from, if that is one of these names.
    fn before_rotation<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        let stems = (1..name.len()).filter(|&len| is_rotation_suffix(&name[len..])).map(|len| &name[..len]);
        stems.into_iter().find(|stem| matches(&self.0, stem))
    }
}

/// Whether some tag and level turn `pieces` into `name`.
fn matches(pieces: &[Piece], name: &[u8]) -> bool {
    let Some((piece, later)) = pieces.split_first() else { return name.is_empty() };
    let matches_after = |text: &[u8]| name.strip_prefix(text).is_some_and(|rest| matches(later, rest));
    match piece {
        Piece::Text(text) => matches_after(text),
        Piece::Tag => !name.starts_with(b".") && (1..=name.len()).any(|len| matches(later, &name[len..])),
        Piece::Level => {
            let levels = (0..).map_while(Level::from_syslog).map(Level::name);
            levels.chain([OTHER]).any(|level| matches_after(level.as_bytes()))
        }
    }
}

/// Keeps letters, digits and `punctuation`, and writes every other byte as `%XX`.
fn encode(tag: &[u8], punctuation: &str) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "%{byte:02X}");
        }
    };
    for chunk in tag.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let is_bad_start = text.is_empty() && (".-".contains(letter) || tag == OTHER.as_bytes());
            if !is_bad_start && (letter.is_alphanumeric() || punctuation.contains(letter)) {
                text.push(letter);
            } else {
                escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub(super) struct Template {
    /// The path up to the first name that holds `{tag}` or `{level}`.
    base: PathBuf,
    /// That name and those after it.
    names: Vec<Name>,
}

impl Template {
    pub(super) fn new(settings: &FileSettings, queue: &str) -> Result<Self, String> {
        let queue = Path::new(queue).file_name().unwrap_or_default();
        let mut components = settings.path.components();
        let mut base: PathBuf = components.by_ref().take(settings.implied_components).collect();
        let mut names = Vec::new();
        for component in components {
            let name = Name::parse(component.as_os_str().as_bytes(), queue);
            if names.is_empty() && name.is_fixed() {
                base.push(name.fill("", ""));
            } else if component == Component::ParentDir {
                return Err("the path has `..` after {tag} or {level}; give it without".into());
            } else {
                names.push(name);
            }
        }
        if settings.path.as_os_str().as_bytes().ends_with(b"/") {
            if !names.is_empty() {
                return Err("the path ends in `/`; give the path of a file".into());
            }
            // Opening it must fail as it does for any folder.
            base.push("");
        }
        Ok(Self { base, names })
    }

    /// Whether all records go to one file, which is then the [`base`](Self::base).
    pub(super) fn is_fixed(&self) -> bool {
        self.names.is_empty()
    }

    pub(super) fn base(&self) -> &Path {
        &self.base
    }

    pub(super) fn has_tag(&self) -> bool {
        self.names.iter().any(|name| name.0.contains(&Piece::Tag))
    }

    pub(super) fn has_level(&self) -> bool {
        self.names.iter().any(|name| name.0.contains(&Piece::Level))
    }

    fn fill(&self, tag: &str, level: &str) -> PathBuf {
        let mut path = self.base.clone();
        path.extend(self.names.iter().map(|name| name.fill(tag, level)));
        path
    }

    /// The file for whatever has none of its own.
    pub(super) fn other(&self) -> PathBuf {
        self.fill(OTHER, OTHER)
    }

    /// A path that is equal for templates that name the same files, and is none of them.
    pub(super) fn identity(&self) -> PathBuf {
        self.fill("{tag}", "{level}")
    }

    pub(super) fn path_of(&self, tag: &[u8], level: Level) -> PathBuf {
        let path = self.fill(&encode(tag, "_.-@+=,:"), level.name());
        let file_name = path.file_name().unwrap_or_default().as_bytes();
        let looks_rotated = self.names.last().is_some_and(|name| name.before_rotation(file_name).is_some());
        if looks_rotated { self.fill(&encode(tag, "_@+=,:"), level.name()) } else { path }
    }

    /// The paths of this form that lead to a file with this inode number.
    pub(super) fn paths_with_inode(&self, inode: u64) -> io::Result<Vec<PathBuf>> {
        // A tag's file is never a link, but the others may be, and `existing` leaves links out.
        let mut paths = if self.has_tag() {
            self.existing()?
        } else {
            (0..).map_while(Level::from_syslog).map(|level| self.path_of(&[], level)).collect()
        };
        paths.push(self.other());
        paths.retain(|path| path.metadata().is_ok_and(|file| file.ino() == inode));
        Ok(paths)
    }

    /// The paths of this form that exist, or of which a rotated file does.
    pub(super) fn existing(&self) -> io::Result<Vec<PathBuf>> {
        let mut paths = vec![self.base.clone()];
        for (depth, name) in self.names.iter().enumerate() {
            let is_last = depth + 1 == self.names.len();
            for folder in std::mem::take(&mut paths) {
                let listing = match fs::read_dir(&folder) {
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    // Somebody else's folder, which gets no file.
                    Err(error) if depth > 0 && error.kind() == ErrorKind::PermissionDenied => continue,
                    listing => listing?,
                };
                // A log may have many rotated files.
                let mut stems = HashSet::new();
                for file in listing {
                    let file = file?;
                    let is_right_kind = |kind: fs::FileType| if is_last { kind.is_file() } else { kind.is_dir() };
                    let found = file.file_name().into_vec();
                    let stem = name.before_rotation(&found).filter(|_| is_last).unwrap_or(&found);
                    if file.file_type().is_ok_and(is_right_kind) && !stems.contains(stem) && matches(&name.0, stem) {
                        stems.insert(stem.to_vec());
                        paths.push(folder.join(OsStr::from_bytes(stem)));
                    }
                }
            }
        }
        Ok(paths)
    }
}
