//! A pattern of files' paths, with `*`, `?` and `[…]` in any name, and `**` for any number of folders.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::{fmt, fs};

use glob::Pattern;

const MAX_TEXT: usize = 4096;
/// In one name, and as `**` in the whole. Each more of them multiplies the ways to match.
const MAX_STARS: usize = 8;

#[derive(Clone, Debug)]
enum Name {
    Fixed(OsString),
    Wild(Pattern),
    AnyFolders,
}

impl Name {
    fn matches(&self, name: &OsStr) -> bool {
        // Editors keep hidden copies beside a file, and Kubernetes a ConfigMap's versions in hidden folders.
        let is_hidden = name.as_encoded_bytes().starts_with(b".");
        match self {
            Self::Wild(pattern) if is_hidden && !pattern.as_str().starts_with('.') => false,
            Self::Fixed(fixed) => fixed == name,
            Self::Wild(pattern) => pattern.matches(&name.to_string_lossy()),
            Self::AnyFolders => !is_hidden,
        }
    }
}

#[derive(Clone, Debug)]
pub struct FilePattern {
    names: Vec<Name>,
    shown: PathBuf,
}

fn names_of(path: &Path) -> impl Iterator<Item = &OsStr> {
    path.components()
        .filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir))
        .map(Component::as_os_str)
}

impl FilePattern {
    /// A relative `text` is taken as from `folder`, whose own name is no pattern.
    pub fn new(text: &str, folder: &Path) -> Result<Self, String> {
        let stars = text.split('/').map(|name| name.matches('*').count()).chain([2 * text.matches("**").count()]);
        if text.len() > MAX_TEXT || stars.max() > Some(MAX_STARS) {
            return Err(format!(
                "a pattern may have {MAX_TEXT} bytes, and {MAX_STARS} stars at most in a name or as `**`"
            ));
        }
        if text.is_empty() || text.ends_with('/') || text.contains('\0') || text.starts_with(['~', '$']) {
            return Err(format!("{text:?} names no files; expected a full path such as /var/log/app/*.log"));
        }
        let base = if text.starts_with('/') { Path::new("/") } else { folder };
        let mut names: Vec<_> = names_of(base).map(|name| Name::Fixed(name.into())).collect();
        for name in names_of(Path::new(text)).map(OsStr::to_string_lossy) {
            names.push(match &*name {
                "**" => Name::AnyFolders,
                name if !name.contains(['*', '?', '[']) => Name::Fixed(name.into()),
                name => {
                    Name::Wild(Pattern::new(name).map_err(|error| {
                        format!("{text:?} is not a pattern: {}; write [[] for a bracket", error.msg)
                    })?)
                }
            });
        }
        if matches!(names.last(), Some(Name::AnyFolders)) {
            names.push(Name::Wild(Pattern::new("*").unwrap_or_default()));
        }
        Ok(Self { names, shown: folder.join(text) })
    }

    /// The paths that `path` stands for, in whose names each of `placeholders` may be anything.
    pub fn of_template(path: &Path, placeholders: &[&str]) -> Self {
        let name_of = |name: &OsStr| {
            let text = Pattern::escape(&name.to_string_lossy());
            let wild = placeholders.iter().fold(text.clone(), |text, placeholder| text.replace(placeholder, "?*"));
            Pattern::new(&wild).ok().filter(|_| wild != text).map_or(Name::Fixed(name.into()), Name::Wild)
        };
        Self { names: names_of(path).map(name_of).collect(), shown: path.into() }
    }

    pub fn matches(&self, path: &Path) -> bool {
        fn rest_matches(names: &[Name], path: &[&OsStr]) -> bool {
            match (names, path) {
                ([], []) => true,
                ([Name::AnyFolders, later @ ..], _) if rest_matches(later, path) => true,
                ([name @ Name::AnyFolders, ..], [first, rest @ ..]) => name.matches(first) && rest_matches(names, rest),
                ([name, later @ ..], [first, rest @ ..]) => name.matches(first) && rest_matches(later, rest),
                _ => false,
            }
        }
        rest_matches(&self.names, &Vec::from_iter(names_of(path)))
    }

    pub fn has_wildcards(&self) -> bool {
        self.names.iter().any(|name| !matches!(name, Name::Fixed(_)))
    }

    /// Gives `found` each path that may match, or the folder that cannot be listed. `**` follows no links.
    /// Returns how many names it has looked at, and gives up once that is over `most`.
    pub fn find(&self, most: usize, found: &mut impl FnMut(PathBuf, io::Result<()>)) -> usize {
        let mut names_seen = 0;
        let mut pending = vec![(PathBuf::from(if self.shown.is_absolute() { "/" } else { "" }), &self.names[..])];
        while let Some((mut path, mut names)) = pending.pop().filter(|_| names_seen <= most) {
            while let [Name::Fixed(name), later @ ..] = names {
                path.push(name);
                names = later;
                names_seen += 1;
            }
            let [name, later @ ..] = names else {
                found(path, Ok(()));
                continue;
            };
            match fs::read_dir(Path::new(".").join(&path)) {
                Ok(listing) => {
                    let files = listing.flatten().take(most.saturating_add(1)).inspect(|_| names_seen += 1);
                    for file in files.filter(|file| name.matches(&file.file_name())) {
                        let is_within = matches!(name, Name::AnyFolders);
                        if !is_within || file.file_type().is_ok_and(|kind| kind.is_dir()) {
                            pending.push((path.join(file.file_name()), if is_within { names } else { later }));
                        }
                    }
                    pending.extend(matches!(name, Name::AnyFolders).then_some((path, later)));
                }
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                Err(error) => found(path, Err(error)),
            }
        }
        names_seen
    }
}

impl fmt::Display for FilePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown.display().fmt(f)
    }
}
