//! `shmq create`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use shmq_core::{Order, Queue};
use shmq_text::options::{GivenOptions, Named};
use shmq_text::value;

/// Create a queue
///
/// The queue appears whole or not at all, with all of its memory allocated. An existing file is
/// never replaced.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq create app --size 64MiB --group adm")]
pub struct Create {
    /// The queue's name, or its path
    queue: PathBuf,

    /// The size of the file
    #[arg(short, long, default_value = "32MiB", value_parser = value::size)]
    size: u64,

    /// Where stamps come from: clock dates each record; quick does so faster, but threads within 5 µs may
    /// swap places; ticket reads no clock
    #[arg(long, default_value = "clock", value_parser = Named { names: vec!["clock", "ticket", "quick"], parse: value::order })]
    order: Order,

    /// How many threads may append at once [default: one for each 16 KiB, from 16 to 1024]
    #[arg(long, value_name = "N")]
    producers: Option<u32>,

    /// The largest record; a small queue may get a lower limit
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = value::size)]
    max_record: u64,

    /// The file's permission bits; the umask does not apply
    #[arg(short, long, default_value = "0660", value_parser = value::mode)]
    mode: u32,

    /// The file's group, by name or number
    #[arg(short, long, value_parser = value::group)]
    group: Option<u32>,
}

impl Create {
    pub fn run(&self) -> Result<()> {
        let given = GivenOptions {
            size: Some(self.size),
            order: Some(self.order),
            producers: self.producers,
            max_record: Some(self.max_record),
            mode: Some(self.mode),
            group: self.group,
        };
        Queue::create(&self.queue, &given.to_options())?;
        Ok(())
    }
}
