//! `shmq create`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use shmq_core::{Order, Queue};
use shmq_text::options::{GivenOptions, Named};
use shmq_text::value::{self, show_size};

use crate::screen::note;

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

    /// The largest record; a small queue may get a lower limit [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = value::size)]
    max_record: Option<u64>,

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
            max_record: self.max_record,
            mode: Some(self.mode),
            group: self.group,
        };
        let limit = Queue::create(&self.queue, &given.to_options())?.max_record() as u64;
        if let Some(asked) = self.max_record.filter(|&asked| asked > limit) {
            let (size, needed) = (show_size(self.size), show_size(4 * asked));
            note(format_args!(
                "the record limit is {limit} bytes and not {asked}, since a queue of {size} holds no more; \
                 give a --size of {needed} or more, or fewer --producers"
            ));
        }
        Ok(())
    }
}
