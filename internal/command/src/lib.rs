//! Running a command, and capturing its output. It is no public interface, and may change.

pub mod capture;
pub mod child;
pub mod report;
