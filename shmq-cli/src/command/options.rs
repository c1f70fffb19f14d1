//! Arguments that several commands take.

use std::path::PathBuf;

use clap::Args;

/// Some queues, or all.
#[derive(Args)]
pub struct Selection {
    /// Queues by name or path [default: all in the search folders]
    #[arg(value_name = "QUEUE")]
    pub queues: Vec<PathBuf>,
}
