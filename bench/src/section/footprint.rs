//! The daemon's memory, and the size of the library.

use crate::logging::audit::Audit;
use crate::logging::logger::{Inlet, Route, start_shmqd};
use crate::machine::cores::{Cores, Placement};
use crate::machine::program::{self, find};
use crate::machine::scratch::Scratch;
use crate::report::{Estimate, Goal, Table, figure, ratio};
use crate::run::{Run, Site, print};
use anyhow::Result;
use shmq_core::{Inspector, Options};
use std::process::Command;

const BACKLOGS_MIB: [usize; 2] = [20, 200];
/// How much more memory ten times the backlog may take, and still count as the same.
const SAME: Goal = Goal::AtMost(1.1);

/// The most MiB that shmqd holds, apart from the region, while it works off a backlog.
fn peak_memory(site: &Site, backlog: usize) -> Result<f64> {
    let scratch = Scratch::new()?;
    let folder = site.folder()?;
    let inlet = Inlet::create_queue(&scratch, &Options::new().size(2 * backlog as u64))?;
    let logs = &site.corpus.logs;
    let mut clients = (0..logs.len()).map(|producer| inlet.connect(producer)).collect::<Result<Vec<_>>>()?;
    let mut turns = 0;
    let mut bytes = 0;
    while bytes < backlog {
        for (client, log) in clients.iter_mut().zip(logs) {
            let line = &log[turns % log.len()];
            client.send(line)?;
            // A frame's head and padding count too, so that short lines cannot fill the queue.
            bytes += line.len() + 24;
        }
        turns += 1;
    }

    let output = folder.path().join("log");
    let queue = Inspector::open(scratch.join("queue"))?;
    let mut daemon = start_shmqd(&site.built("shmqd")?, &scratch, &output, "text", Cores::new(Placement::Unpinned)?)?;
    let mut peak = 0;
    daemon.wait_for("the backlog to go", |daemon| {
        peak = peak.max(daemon.resident_bytes()?);
        Ok(queue.status()?.pending == 0)
    })?;
    Audit::new(&site.corpus, false).follow(&mut daemon, &output, &vec![turns as u64; logs.len()], 0..0)?;
    Ok(peak as f64 / f64::from(1 << 20))
}

fn stripped_kib(site: &Site) -> Result<f64> {
    let scratch = Scratch::new()?;
    let stripped = scratch.join("libshmq.so");
    program::run(Command::new(find("strip", "binutils")?).arg(site.built("libshmq.so")?).arg("-o").arg(&stripped))?;
    Ok(stripped.metadata()?.len() as f64 / 1024.0)
}

pub fn measure(run: &mut Run) {
    let outcomes = run.take_turns("memory", &[Route::ShmqdText], 3, |site, _| {
        Ok([peak_memory(site, BACKLOGS_MIB[0] << 20)?, peak_memory(site, BACKLOGS_MIB[1] << 20)?])
    });
    if outcomes.contenders().next().is_none() {
        return;
    }
    let memory = [0, 1].map(|row| outcomes.series(Route::ShmqdText, |peaks| peaks[row]));
    let caption = "Memory is the peak of what is resident, code included, apart from the region.";
    let mut table = Table::new("Footprint", caption, ["Measure", "Size"]);
    for (backlog, series) in BACKLOGS_MIB.iter().zip(&memory) {
        let what = format!("shmqd with a backlog of {backlog} MiB, in MiB");
        table.row(&what, [series]);
        run.targets.judge(what, Goal::Below(16.0), series.median());
    }
    run.targets.judge(
        "shmqd's memory: ten times the backlog ÷ once",
        SAME,
        ratio(memory[1].median(), memory[0].median()),
    );

    let what = "Stripped libshmq.so, in KiB";
    let size = run.attempt(what, stripped_kib(&run.site));
    size.inspect(|&size| table.row(what, [figure(size)]));
    run.targets.judge(what, Goal::Below(500.0), size.map(Estimate::exactly));
    print(&table);
}
