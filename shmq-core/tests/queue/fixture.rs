//! Queue files of released formats.
