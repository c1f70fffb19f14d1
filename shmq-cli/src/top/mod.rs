//! The live view: what it knows, how that is drawn, and the terminal that it is drawn on.

mod latest;
mod line_reader;
mod rows;
mod state;
mod surveyor;
mod tables;
mod terminal;
mod view;
mod watched;
mod widgets;

pub use rows::Sort;
pub use terminal::watch;
