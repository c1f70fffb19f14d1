//! Arguments that several commands take.

use std::path::{Path, PathBuf};

use clap::Args;
use shmq_text::lines::Destination;

// A doc comment here would replace the description of the command that has this.
#[derive(Args)]
pub struct Creation {
    /// Create the queue if it is not there, with the defaults of `shmq create`
    #[arg(long)]
    create: bool,
}

impl Creation {
    pub fn of<'a>(&self, queue: &'a Path) -> Destination<'a> {
        Destination { queue, creates: self.create }
    }
}

/// Some queues, or all.
#[derive(Args)]
pub struct Selection {
    /// Queues by name or path [default: all in the search folders]
    #[arg(value_name = "QUEUE")]
    pub queues: Vec<PathBuf>,
}

// This is no doc comment, since clap would take it for the description of a command.
#[derive(Args)]
pub struct Labelling {
    /// Add this field to the record of every line. It may be repeated
    #[arg(long = "field", value_name = "KEY=VALUE", value_parser = shmq_text::value::field)]
    pub fields: Vec<(String, String)>,
}
