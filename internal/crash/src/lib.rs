//! The harness that stops and kills real producers and consumers, and checks what comes out.
//!
//! A failed check is a panic, as in any test.

pub mod deferring;
pub mod journal;
pub mod nodes;
pub mod process;
pub mod relay_race;
pub mod scene;
pub mod script;
pub mod stretch;
pub mod tally;
pub mod trial;
