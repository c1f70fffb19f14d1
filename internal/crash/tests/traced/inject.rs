//! What is done to a subject at the points of its stretch.

use std::collections::HashSet;
use std::time::Instant;

use shmq_core::Order;
use shmq_crash::scene::ORDERS;
use shmq_crash::stretch::Stretch;

use crate::launcher::Launcher;
use crate::path::{self, Point};
use crate::run::Run;
use crate::tracee::Tracee;

/// A stretch with more instructions than this is mostly set-up, which is the same in both orders.
const LONG_STRETCH: usize = 1500;

const LANES: u32 = 32;
/// A subject that is paused before every compare-exchange loses each block that the traffic goes
/// through, and being wait-free it tries each block once. More lanes make for smaller blocks, and so
/// for more than the first 64, to which a light load keeps.
const LANES_FOR_ENDLESS_PAUSES: u32 = 64;

/// What happens to one subject at one point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Injection {
    Kill,
    /// Newcomers take lanes and keep them, and traffic passes.
    Pause,
    /// A handler appends through the shared handle.
    Signal,
}

/// Says where a failure happened.
struct FailureLocation<'a> {
    launcher: &'a Launcher,
    order: Order,
    point: Option<Point>,
}

impl Drop for FailureLocation<'_> {
    fn drop(&mut self) {
        if let Some(point) = self.point.filter(|_| std::thread::panicking()) {
            let order = self.order.name();
            let place = self.launcher.locate(point.address);
            eprintln!("in {order} order, after {} instructions, at {place}", point.index);
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    match std::env::var(name).unwrap_or_default().as_str() {
        "" => default,
        "all" => u64::MAX,
        number => number.parse().unwrap_or_else(|_| panic!("{name} is not a number: {number}")),
    }
}

/// The first and the last point, and a seeded sample of the others.
fn sample(points: &[Point], order: Order) -> Vec<Point> {
    let mut random = fastrand::Rng::with_seed(setting("SHMQ_TRACE_SEED", 0) << 1 | order as u64);
    let [first, between @ .., last] = points else { return points.to_vec() };
    let wanted = (setting("SHMQ_TRACE_POINTS", 30) as usize).min(between.len());
    let mut sample = random.choose_multiple(between.iter().copied(), wanted);
    sample.extend([first, last]);
    sample.sort_by_key(|point| point.index);
    sample
}

fn record_path(launcher: &Launcher, stretch: Stretch, order: Order) -> Vec<Point> {
    let (run, tracee) = Run::start(launcher, stretch, order, LANES);
    let mut points = Vec::new();
    path::walk(launcher, tracee, |point| points.push(point));
    assert_eq!(run.finish(), stretch.appends());
    assert!(points.len() > 20, "the stretch has only {} instructions", points.len());
    points
}

/// Starts a subject and takes it to `point`. Where it goes another way, others are tried.
fn reach(launcher: &Launcher, stretch: Stretch, order: Order, point: Point) -> Option<(Run<'_>, Tracee)> {
    for go_to in [path::run_to, path::step_to, path::step_to] {
        let (run, tracee) = Run::start(launcher, stretch, order, LANES);
        match go_to(launcher, tracee, point) {
            Some(tracee) => return Some((run, tracee)),
            None => run.finish(),
        };
    }
    None
}

fn kill(run: &mut Run<'_>, tracee: Tracee, turn: usize) {
    // Neighbouring points take turns: the subject is paused first or not, and the consumer clears
    // up after it or a newcomer does.
    if turn % 2 == 1 {
        run.add_bystanders(2);
    }
    tracee.kill();
    if turn % 4 >= 2 {
        run.reclaim();
    }
}

/// Injects at each point of the sample, each time into a new subject on a new queue.
pub fn at_each_point(stretch: Stretch, injection: Injection) {
    let launcher = Launcher::start();
    let mut taken = HashSet::new();
    for order in ORDERS {
        let start = Instant::now();
        let mut points = record_path(&launcher, stretch, order);
        let instructions = points.len() - 1;
        if injection == Injection::Signal {
            // A signal that is blocked comes when it is unblocked, wherever it was sent.
            points.dedup_by(|later, earlier| later.blocks_signal && earlier.blocks_signal);
        } else if injection == Injection::Pause || instructions > LONG_STRETCH {
            // To save time the first order takes every other point, and the second all the rest.
            let is_last_order = ORDERS.last() == Some(&order);
            points.retain(|point| {
                (is_last_order || point.index % 2 == 0) && taken.insert((point.address, point.arrivals))
            });
        }
        let points = sample(&points, order);
        let mut deliveries = Vec::new();
        for (turn, &point) in points.iter().enumerate() {
            let _location = FailureLocation { launcher: &launcher, order, point: Some(point) };
            let Some((mut run, tracee)) = reach(&launcher, stretch, order, point) else {
                println!("no subject came to instruction {}, at {}", point.index, launcher.locate(point.address));
                continue;
            };
            // An exiting thread blocks its signals for good.
            let may_miss_signal = stretch == Stretch::ThreadExit && tracee.blocks_signal();
            match injection {
                Injection::Kill => kill(&mut run, tracee, turn),
                Injection::Pause => {
                    run.add_bystanders(2);
                    run.pass_traffic();
                    tracee.release();
                }
                Injection::Signal => {
                    tracee.signal();
                    tracee.release();
                }
            }
            deliveries.push(run.finish());
            if injection == Injection::Signal && !may_miss_signal {
                assert_eq!(launcher.journal.signals(), 1, "the handler did not run once");
            }
        }
        let missed = points.len() - deliveries.len();
        println!(
            "{stretch:?}, {} order: {injection:?} at {} points of {instructions} instructions, {missed} more not \
             reached, {:.1?}",
            order.name(),
            deliveries.len(),
            start.elapsed()
        );
        assert!(missed <= 2 + points.len() / 100, "too many points were not reached");
        if injection == Injection::Kill && stretch.appends() {
            assert_eq!((deliveries.first(), deliveries.last()), (Some(&false), Some(&true)));
        }
    }
}

/// Pauses one subject after every instruction in turn, with newcomers and traffic each time.
pub fn pause_at_every_point(stretch: Stretch) {
    let launcher = Launcher::start();
    for order in ORDERS {
        let start = Instant::now();
        let mut pauses = 0;
        let mut location = FailureLocation { launcher: &launcher, order, point: None };
        let (mut run, tracee) = Run::start(&launcher, stretch, order, LANES_FOR_ENDLESS_PAUSES);
        path::walk(&launcher, tracee, |point| {
            location.point = Some(point);
            run.add_bystanders(1);
            run.pass_traffic();
            run.remove_bystanders();
            pauses += 1;
        });
        assert_eq!(run.finish(), stretch.appends());
        println!("{stretch:?}, {} order: {pauses} pauses in one run, {:.1?}", order.name(), start.elapsed());
    }
}
