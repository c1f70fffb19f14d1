//! The figures of several queues, of which some may be unreadable.

use std::collections::HashSet;
use std::path::PathBuf;

use serde::{Serialize, Serializer};
use shmq_core::{Error, Inspector, locate, search_folders};

use crate::catalog::{name_of, queues_in};
use crate::figures::Figures;
use crate::screen::{note, shown};

#[derive(Serialize)]
#[serde(untagged)]
pub enum Reading {
    Read(Box<Figures>),
    Failed {
        name: String,
        path: String,
        #[serde(serialize_with = "as_text")]
        error: Error,
    },
}

fn as_text<S: Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(error)
}

impl Reading {
    pub fn name(&self) -> &str {
        match self {
            Self::Read(figures) => &figures.name,
            Self::Failed { name, .. } => name,
        }
    }

    pub fn figures(&self) -> Result<&Figures, &Error> {
        match self {
            Self::Read(figures) => Ok(figures),
            Self::Failed { error, .. } => Err(error),
        }
    }
}

pub struct Survey {
    pub readings: Vec<Reading>,
    /// Why a search folder could not be listed.
    listing_errors: Vec<String>,
    was_named: bool,
}

impl Survey {
    /// Reads the `named` queues, or with none all that the search folders hold.
    pub fn take(named: &[PathBuf], read: fn(&Inspector) -> Result<Figures, Error>) -> Self {
        let mut queues = named.to_vec();
        let mut listing_errors = Vec::new();
        if named.is_empty() {
            for folder in search_folders() {
                match queues_in(&folder) {
                    Ok(paths) => queues.extend(paths),
                    Err(error) => listing_errors.push(format!("cannot list {}: {error}", shown(&folder))),
                }
            }
        }
        let read = |queue: &PathBuf| match Inspector::open(queue).and_then(|inspector| read(&inspector)) {
            Ok(figures) => Reading::Read(figures.into()),
            Err(error) => {
                let path = locate(queue).unwrap_or_else(|_| queue.clone());
                Reading::Failed {
                    name: name_of(&path).to_string_lossy().into(),
                    path: path.to_string_lossy().into(),
                    error,
                }
            }
        };
        let mut seen = HashSet::new();
        let readings = queues.iter().map(read).filter(|reading| seen.insert(reading.name().to_owned())).collect();
        Self { readings, listing_errors, was_named: !named.is_empty() }
    }

    /// Whether every search folder could be listed.
    pub fn has_listed_all(&self) -> bool {
        self.listing_errors.is_empty()
    }

    /// Says what could not be read. That is a failure only for a queue that was asked for by name.
    pub fn conclude(&self) -> Result<(), Error> {
        let mut errors: Vec<_> = self.readings.iter().filter_map(|reading| reading.figures().err()).collect();
        // The last error is returned, and so printed by the caller.
        let failure = if self.was_named { errors.pop() } else { None };
        for error in &self.listing_errors {
            note(error);
        }
        for error in errors {
            note(error);
        }
        failure.cloned().map_or(Ok(()), Err)
    }
}

/// What to say when the search folders hold nothing.
pub fn no_queues() -> String {
    let folders: Vec<_> = search_folders().iter().map(|folder| shown(folder).to_string()).collect();
    format!("no queues in {}; make one with `shmq create`", folders.join(" or "))
}
