//! Measures shmq beside its peers and prints Markdown. `docs/benchmark.md` has the method.

mod logging;
mod machine;
mod outcomes;
mod record;
mod report;
mod run;
mod section;
mod transport;
mod trial;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use machine::steal::Steal;
use run::{Run, Settings, name};
use section::Section;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

/// Measures shmq beside its peers, and prints Markdown tables.
#[derive(Parser)]
struct Arguments {
    /// The sections to run [default: all]
    sections: Vec<Section>,
    /// Only these contenders
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = section::contender_names())]
    only: Vec<String>,
    /// Be the Rust caller of the section `pace`
    #[arg(long, value_name = "QUEUE", hide = true)]
    paced_caller: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

fn measure(arguments: Arguments) -> Result<bool> {
    if let Some(queue) = &arguments.paced_caller {
        return trial::paced::serve(queue).map(|()| true);
    }
    let start = Instant::now();
    let chosen = |section: &&Section| arguments.sections.is_empty() || arguments.sections.contains(section);
    let needs_python = chosen(&&Section::Python) && section::python::is_among(&arguments.only);
    let python = needs_python.then(|| section::python::prepare(&arguments.settings.build()));
    let mut run = Run::new(arguments.settings, arguments.only)?;
    run.python = python;
    println!("{}\n\n{}\n", machine::describe(), report::LEGEND);
    for &section in Section::value_variants().iter().filter(chosen) {
        eprintln!("shmq-bench: measuring {}", name(section));
        let ((), steal) = Steal::during(|| section.measure(&mut run));
        run.end_section(steal);
        eprintln!("shmq-bench: {} took {:.1?}", name(section), steal.elapsed);
    }
    let sound = run.finish()?;
    println!("The run took {} s.", start.elapsed().as_secs());
    Ok(sound)
}

fn main() -> ExitCode {
    match measure(Arguments::parse()) {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => eprintln!("shmq-bench: some trials failed; the notes under the tables say why"),
        Err(error) => eprintln!("shmq-bench: {error:#}"),
    }
    ExitCode::FAILURE
}
