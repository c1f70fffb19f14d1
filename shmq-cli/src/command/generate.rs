//! `shmq generate`, which is for packaging.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::screen::shown;

/// Write the man pages and the shell completions
#[derive(Args)]
#[command(after_help = "Example:\n  shmq generate /usr/local/share")]
pub struct Generate {
    /// The folder that gets man/, bash-completion/, zsh/ and fish/, as a prefix's share/ has them
    folder: PathBuf,
}

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/shmq"),
    (Shell::Zsh, "zsh/site-functions/_shmq"),
    (Shell::Fish, "fish/vendor_completions.d/shmq.fish"),
];

impl Generate {
    pub fn run(&self, shmq: Command) -> Result<()> {
        // The completions would offer hidden commands too.
        let visible = shmq.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
        let mut offered = Command::new("shmq").version(env!("CARGO_PKG_VERSION")).subcommands(visible);
        for (shell, path) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut offered, "shmq", &mut script);
            self.write(path, &script)?;
        }
        let mut shmq = shmq.disable_help_subcommand(true);
        shmq.build();
        for command in shmq.get_subcommands().filter(|command| !command.is_hide_set()).chain([&shmq]) {
            // An empty date must be quoted, or the source takes its place.
            let man = Man::new(command.clone())
                .date("\"\"")
                .source(concat!("shmq ", env!("CARGO_PKG_VERSION")))
                .manual("shmq manual");
            self.write(&format!("man/man1/{}", man.get_filename()), &page(&man, command)?)?;
        }
        Ok(())
    }

    fn write(&self, path: &str, contents: &[u8]) -> Result<()> {
        let path = self.folder.join(path);
        let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, contents));
        written.with_context(|| format!("cannot write {}", shown(&path)))
    }
}

/// As `Man::render`, but that would run the lines of the examples together.
fn page(man: &Man, command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let sections = [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_description_section,
        Man::render_options_section,
    ];
    for render in sections {
        render(man, &mut page)?;
    }
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let (notes, examples) = after_help.split_once("Example").unwrap_or_default();
    let mut roff = Roff::new();
    for paragraph in notes.split_terminator("\n\n") {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in examples.lines().skip(1) {
        roff.text([roman(line.trim_start())]);
    }
    roff.control("fi", []);
    if !command.has_subcommands() {
        roff.control("SH", ["SEE ALSO"]).control("BR", ["shmq", "(1)"]);
    }
    page.write_all(roff.render().as_bytes())?;
    Ok(page)
}
