//! Queue files: finding, creating and opening them.

pub(crate) mod beside;
pub(crate) mod create;
pub(crate) mod creators;
pub(crate) mod denial;
pub(crate) mod kept;
pub(crate) mod name;
pub(crate) mod open;
pub(crate) mod options;
