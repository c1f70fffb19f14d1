//! Reading lanes in stamp order, for the consumer and for inspection alike.

pub(crate) mod census;
pub(crate) mod contents;
pub(crate) mod entry;
pub(crate) mod limit;
pub(crate) mod merge;
mod rendered;
mod resume;
mod step;
pub(crate) mod times;
pub(crate) mod track;
