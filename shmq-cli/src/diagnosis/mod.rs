//! What `shmq check` looks at, and the remedy for each thing that it may find.

mod finding;
mod host;
mod queue;

use shmq_core::{Inspector, Order};

use crate::figures::Figures;
pub use finding::{Finding, Verdict};
use finding::{Outcome, ok};
use host::{clock, filesystem, permissions, space};
use queue::{consumer, fill, lanes, losses, sink, structure};

pub fn examine(inspector: &Inspector) -> anyhow::Result<Vec<Finding>> {
    let queue = Figures::with_traffic(inspector)?;
    let path = inspector.path();
    let file = path.metadata()?;
    let mut outcomes: Vec<_> = structure(inspector)?.into_iter().map(|outcome| ("structure", outcome)).collect();
    outcomes.push(("consumer", consumer(inspector, &queue)?));
    // Read again, since an error may have passed while the consumer was watched.
    outcomes.extend(Figures::read(inspector)?.sinks.iter().map(|figures| ("sink", sink(figures))));
    let is_quick = queue.order == Order::Quick.name();
    outcomes.extend([
        ("fill", fill(&queue)),
        ("losses", losses(&queue)),
        ("lanes", lanes(&queue)),
        ("permissions", permissions(path, &file)),
        ("filesystem", filesystem(path)?),
        ("space", space(path, &file)?),
        ("clock", if queue.order == Order::Ticket.name() { ok("ticket order needs none") } else { clock(is_quick) }),
    ]);
    Ok(outcomes
        .into_iter()
        .map(|(check, Outcome(status, message, remedy))| Finding { check, status, message, remedy })
        .collect())
}
