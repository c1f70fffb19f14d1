//! Reading lanes in stamp order, for the consumer and for inspection alike.

pub(crate) mod census;
pub(crate) mod contents;
mod drops;
pub(crate) mod edited;
pub(crate) mod entry;
mod lane_reader;
pub(crate) mod limit;
pub(crate) mod merge;
pub(crate) mod provenance;
mod rendered;
mod resume;
mod run;
mod selection;
pub(crate) mod times;
pub(crate) mod track;
mod verify;
