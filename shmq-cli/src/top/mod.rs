//! The live view: what it knows, how that is drawn, and the terminal that it is drawn on.

mod board;
mod terminal;
mod view;

pub use board::Sort;
pub use terminal::watch;
