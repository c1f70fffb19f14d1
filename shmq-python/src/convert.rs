//! Errors, levels and sizes between Python and the core.

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use shmq_core::{Error, ErrorKind, Level};

/// `OSError` chooses its subclass by the number, such as `FileNotFoundError`.
pub fn exception(error: Error) -> PyErr {
    match error.kind() {
        ErrorKind::InvalidInput => PyValueError::new_err(error.to_string()),
        _ => PyOSError::new_err((error.errno(), error.to_string())),
    }
}

pub fn level_named(name: &str) -> PyResult<Level> {
    let levels = (0..8).filter_map(Level::from_syslog);
    levels.clone().find(|level| level.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names: Vec<_> = levels.map(Level::name).collect();
        PyValueError::new_err(format!("{name:?} is not a level; expected one of {}", names.join(", ")))
    })
}

/// The level for one of `logging`'s numbers.
pub fn level_of(number: i64) -> Level {
    match number {
        ..20 => Level::Debug,
        20 => Level::Info,
        21..30 => Level::Notice,
        30..40 => Level::Warning,
        40..50 => Level::Error,
        50.. => Level::Critical,
    }
}

/// Reads a size as the programs do: every unit is a power of 1,024.
pub fn size(text: &str) -> PyResult<u64> {
    let compact: String = text.split_whitespace().collect();
    let parsed = parse_size::Config::new().with_binary().parse_size(&compact).ok();
    parsed.filter(|_| !text.contains(',')).ok_or_else(|| {
        PyValueError::new_err(format!("{text:?} is not a size; expected one such as 4096, \"512KiB\" or \"32MiB\""))
    })
}
