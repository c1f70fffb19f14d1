//! The file format, and the small protocols on its words. docs/format.md describes it in full.

pub(crate) mod bell;
pub(crate) mod frame;
pub(crate) mod geometry;
pub(crate) mod header;
pub(crate) mod lane;
pub(crate) mod levels;
pub(crate) mod origin;
pub(crate) mod pool;
pub(crate) mod region;
pub(crate) mod room_request;
pub(crate) mod seal;
pub(crate) mod standing;
pub(crate) mod tenure;
pub(crate) mod ticket;
pub(crate) mod value;
