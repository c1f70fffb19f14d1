//! Following `include` from the main file, and making one tree of all the files.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::expand::Expander;
use super::fault::Fault;
use super::sources::{Expands, Source, Sources};
use super::text_file::{Identity, TextFile};
use super::tree;
use super::wildcards::Search;

/// The keys that are about the file that has them. Every file may.
pub const FILE_KEYS: [&str; 2] = ["include", "expand"];
/// The most text in one file, and in all together.
const MAX_TEXT: usize = 16 << 20;
const MAX_FILES: usize = 1024;
const MAX_DEPTH: usize = 8;

/// Reads the main file, which is at `path`, and all that it includes.
pub fn read_all(path: &Path, file: Result<TextFile, String>, expander: &mut Expander) -> Result<Sources, String> {
    let cannot = |cause: String| format!("cannot read the configuration {}: {cause}", path.display());
    let file = file.map_err(cannot)?;
    let mut walk = Walk {
        sources: Sources::default(),
        expander,
        search: Search::default(),
        chain: vec![(file.identity, path.into())],
        seen: BTreeSet::new(),
    };
    walk.sources.add(path, file.read(MAX_TEXT).map_err(cannot)?, None).map_err(cannot)?;
    match walk.follow_includes() {
        Ok(()) => Ok(walk.sources),
        Err(fault) => Err(walk.sources.explain(&fault)),
    }
}

/// The tables of all the files, with their values expanded.
pub fn merge_all<'a>(sources: &'a Sources, expander: &mut Expander) -> Result<DeTable<'a>, Fault> {
    let mut merged = DeTable::new();
    for source in sources.all() {
        let mut table = tree::parse(source)?;
        FILE_KEYS.iter().for_each(|&key| _ = table.remove(key));
        expander.expand_table(&mut table, source)?;
        tree::merge(&mut merged, table, sources)?;
    }
    Ok(merged)
}

/// A search through the files, depth first.
struct Walk<'a> {
    sources: Sources,
    expander: &'a mut Expander,
    search: Search,
    /// The file that is being read, after those that have led to it.
    chain: Vec<(Identity, PathBuf)>,
    seen: BTreeSet<Identity>,
}

impl Walk<'_> {
    /// Reads what the newest of the sources includes.
    fn follow_includes(&mut self) -> Result<(), Fault> {
        let Some(source) = self.sources.last_mut() else { return Ok(()) };
        let (expands, patterns) = read_file_keys(source)?;
        source.expands = expands;
        let mut paths = Vec::new();
        for (span, pattern) in patterns {
            let pattern = self.expander.expand_pattern(pattern, &span, source)?;
            let found = self.search.find(source.path.parent().unwrap_or(Path::new("")), &pattern);
            let found = found.map_err(|cause| Fault::new(span.clone(), cause))?;
            paths.extend(found.into_iter().map(|path| (span.clone(), path)));
        }
        for (span, path) in paths {
            let cannot = |cause| Fault::new(span, format!("cannot include {}: {cause}", path.display()));
            if let Some(identity) = self.add(&path, expands).map_err(cannot)? {
                self.chain.push((identity, path));
                self.follow_includes()?;
                self.chain.pop();
            }
        }
        Ok(())
    }

    /// Adds a file to the sources, unless it is among them.
    fn add(&mut self, path: &Path, expands: Expands) -> Result<Option<Identity>, String> {
        let file = TextFile::open_regular(path)?;
        let identity = file.identity;
        if let Some(start) = self.chain.iter().position(|(known, _)| *known == identity) {
            let cycle = self.chain[start..].iter().map(|(_, path)| path.as_path()).chain([path]);
            let cycle: Vec<_> = cycle.map(|path| path.display().to_string()).collect();
            return Err(format!("it would include itself ({}); take it out of one `include`", cycle.join(" -> ")));
        }
        if !self.seen.insert(identity) {
            return Ok(None);
        }
        if self.chain.len() > MAX_DEPTH {
            return Err(format!("includes may be nested {MAX_DEPTH} deep; name it in a file further up"));
        }
        if self.sources.all().len() == MAX_FILES {
            return Err(format!("a configuration can have {MAX_FILES} files at most; join some of them"));
        }
        let source = self.sources.add(path, file.read(MAX_TEXT)?, expands)?;
        if source.start + source.text.len() > MAX_TEXT {
            return Err(format!("the files have more than {} MiB together; are they the right ones?", MAX_TEXT >> 20));
        }
        Ok(Some(identity))
    }
}

/// A value of `include`, and where it is.
type Included = (Range<usize>, String);

fn read_file_keys(source: &Source) -> Result<(Expands, Vec<Included>), Fault> {
    let mut table = tree::parse(source)?;
    let expands = table.get("expand").map(|value| {
        value.get_ref().as_bool().ok_or_else(|| Fault::new(value.span(), "expected true or false, without quotes"))
    });
    let patterns = table.remove("include").into_iter().flat_map(tree::items).map(|item| match item.get_ref() {
        DeValue::String(pattern) if !pattern.is_empty() => Ok((item.span(), pattern.to_string())),
        _ => Err(Fault::new(item.span(), "expected a list of paths such as [\"conf.d/*.toml\"]")),
    });
    Ok((expands.transpose()?.or(source.expands), patterns.collect::<Result<_, _>>()?))
}
