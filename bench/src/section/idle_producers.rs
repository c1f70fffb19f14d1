//! What attached producers that say nothing cost a busy one.

use crate::machine::cores::Placement;
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, name, print};
use crate::transport::Contender;
use crate::trial::flow::{FlatOut, Flow};

const IDLE: usize = 1000;

pub fn measure(run: &mut Run) {
    let window = run.window(250);
    let outcomes = run.take_turns("idle producers", &Contender::SHMQ, 5, |_, contender| {
        let rate = |idle| {
            contender.enter::<64, _>(Flow { busy: 1, idle, placement: Placement::Pinned, window, pace: &FlatOut })
        };
        Ok([rate(0)?.rate / 1e6, rate(IDLE)?.rate / 1e6])
    });
    let caption = "Millions of 64-byte records a second from one busy producer, pinned. Each idle producer is a process that has appended once.";
    let mut table = Table::new("Idle producers", caption, ["Contender", "Alone", &format!("Beside {IDLE} idle")]);
    for contender in outcomes.contenders() {
        let [alone, beside] = [0, 1].map(|column| outcomes.series(contender, |rates| rates[column]));
        let what = format!("Beside {IDLE} idle producers ÷ alone, {}", name(contender));
        run.targets.judge(what, Goal::AtLeast(0.95), ratio(beside.median(), alone.median()));
        table.row(name(contender), [alone, beside]);
    }
    print(&table);
}
