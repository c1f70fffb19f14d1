//! Records a second from producer processes to one consumer process.

use crate::machine::cores::Placement;
use crate::outcomes::Outcomes;
use crate::report::{Goal, Panel, Table, highest, ratio};
use crate::run::{Run, Size, name, print};
use crate::transport::Contender;
use crate::trial::flow::{Delivery, FlatOut, Flow};
use clap::ValueEnum;

/// The targets rest on small records. Other sizes get fewer rows, so that every window can be long enough.
const PRODUCERS_OF_SMALL: [u16; 4] = [1, 4, 16, 256];
const PRODUCERS_OF_OTHERS: [u16; 2] = [1, 16];
const CAPTION: &str = "Millions of records a second, checked at the consumer. \
    † stalled, and was cut off before its last records arrived.";

#[derive(Clone, Copy)]
struct Row {
    size: Size,
    producers: u16,
    placement: Placement,
}

pub fn measure(run: &mut Run) {
    let sizes = if run.settings.size.is_empty() { Size::value_variants() } else { &run.settings.size }.to_vec();
    let columns = run.chosen(&[&Contender::SHMQ[..], &Contender::PEERS, &[Contender::MemcpyRing]].concat());
    if columns.is_empty() {
        return;
    }
    for placement in run.placements() {
        let header = ["Bytes".into(), "Producers".into()].into_iter().chain(columns.iter().copied().map(name));
        let mut table = Table::new(&format!("Throughput, {}", name(placement)), CAPTION, header);
        for &size in &sizes {
            let usual = if size == Size::Small { &PRODUCERS_OF_SMALL[..] } else { &PRODUCERS_OF_OTHERS };
            for producers in if run.settings.producers.is_empty() { usual } else { &run.settings.producers }.to_vec() {
                let row = Row { size, producers, placement };
                let outcomes = row.measure(run, &columns);
                let cells = columns.iter().map(|&contender| {
                    let mark = if outcomes.of(contender).any(|delivery| delivery.cut_off) { " †" } else { "" };
                    format!("{}{mark}", outcomes.series(contender, |delivery| delivery.rate / 1e6))
                });
                table.row(name(size), [producers.to_string()].into_iter().chain(cells));
                row.judge(run, &outcomes);
                row.draw(run, &outcomes);
            }
        }
        print(&table);
    }
}

impl Row {
    fn label(self) -> String {
        let plural = if self.producers == 1 { "" } else { "s" };
        format!("{} B, {} producer{plural}, {}", name(self.size), self.producers, name(self.placement))
    }

    fn has_ring(self) -> bool {
        self.size == Size::Large && self.producers == 1 && self.placement == Placement::Pinned
    }

    fn measure(self, run: &mut Run, columns: &[Contender]) -> Outcomes<Contender, Delivery> {
        let mut contenders = columns.to_vec();
        contenders.retain(|&contender| contender != Contender::MemcpyRing || self.has_ring());
        // The rows that targets rest on get more of the time.
        let (milliseconds, repetitions) = if self.size == Size::Small || self.has_ring() { (300, 5) } else { (200, 3) };
        let window = run.window(milliseconds);
        run.take_turns(&self.label(), &contenders, repetitions, |_, contender| {
            let flow = Flow { busy: self.producers.into(), idle: 0, placement: self.placement, window, pace: &FlatOut };
            match self.size {
                Size::Tiny => contender.enter::<16, _>(flow),
                Size::Small => contender.enter::<64, _>(flow),
                Size::Medium => contender.enter::<256, _>(flow),
                Size::Large => contender.enter::<4096, _>(flow),
            }
        })
    }

    fn draw(self, run: &mut Run, outcomes: &Outcomes<Contender, Delivery>) {
        let producers = match (self.size, self.placement, self.producers) {
            (Size::Small, Placement::Pinned, 1) => "one producer",
            (Size::Small, Placement::Pinned, 16) => "16 producers on one core",
            _ => return,
        };
        let rates = |contender| outcomes.series(contender, |delivery| delivery.rate / 1e6);
        let panel = Panel::new(format!("64-byte records, {producers}"), "Millions a second; more is better")
            .ours("shmq, ticket order", rates(Contender::ShmqTicket))
            .ours("shmq, clock order", rates(Contender::ShmqClock));
        run.chart.add(Contender::PEERS.into_iter().fold(panel, |panel, peer| panel.peer(&name(peer), rates(peer))));
    }

    fn judge(self, run: &mut Run, outcomes: &Outcomes<Contender, Delivery>) {
        let rate = |contender| outcomes.series(contender, |delivery| delivery.rate).median();
        let mut against = |other: &str, its_rate, times| {
            let what = format!("{}: shmq-ticket ÷ {other}", self.label());
            run.targets.judge(what, Goal::AtLeast(times), ratio(rate(Contender::ShmqTicket), its_rate));
        };
        if self.has_ring() {
            against("memcpy-ring", rate(Contender::MemcpyRing), 0.7);
        }
        if self.size != Size::Small {
            return;
        }
        if self.producers <= 16 {
            against("cloudtoid", rate(Contender::Cloudtoid), if self.producers == 1 { 4.0 } else { 6.0 });
            against("iceoryx2", rate(Contender::Iceoryx2), 10.0);
        }
        if self.producers == 1 {
            against("shaq", rate(Contender::Shaq), 1.0);
        } else {
            against("the best peer", highest(Contender::PEERS.map(rate)), 6.0);
        }
    }
}
