//! The delay from a producer to a consumer that busy-polls.

use crate::report::{Goal, Table, lowest, ratio};
use crate::run::{Run, name, print};
use crate::transport::Contender::{self, CacheLine, Cloudtoid, Iceoryx2, Shaq, ShmqClock, ShmqTicket};
use crate::trial::rally::Rally;

pub fn measure(run: &mut Run) {
    let window = run.window(300);
    let contenders = [ShmqTicket, ShmqClock, Shaq, Cloudtoid, Iceoryx2, CacheLine];
    let outcomes = run.take_turns("one way", &contenders, 5, |_, contender| {
        Ok(contender.enter::<64, _>(Rally { busy_poll: true, window })? / 2.0)
    });
    let caption = "Half of the mean round trip of 64 bytes between two pinned processes that busy-poll.";
    let mut table = Table::new("One-way latency", caption, ["Contender", "Nanoseconds"]);
    outcomes.contenders().for_each(|contender| table.row(name(contender), [outcomes.figures(contender)]));
    print(&table);
    let best_peer = lowest([Shaq, Cloudtoid, Iceoryx2].map(|peer| outcomes.median(peer)));
    for shmq in Contender::SHMQ {
        let share = ratio(outcomes.median(shmq), best_peer);
        run.targets.judge(format!("One-way latency: {} ÷ the best peer", name(shmq)), Goal::AtMost(1.5), share);
        let share = ratio(outcomes.median(shmq), outcomes.median(Iceoryx2));
        run.targets.judge(format!("One-way latency: {} ÷ iceoryx2", name(shmq)), Goal::Below(1.0), share);
    }
}
