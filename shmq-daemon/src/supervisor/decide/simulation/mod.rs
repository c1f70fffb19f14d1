//! The shipped decisions in a world whose time, threads and faults come from a seed.
//!
//! A history is a row of random events. The world checks each action as it does it. Then the faults end, and
//! the books must balance. `SHMQ_HISTORIES=N` runs more of them.

mod actions;
mod threads;
mod world;

use std::time::Duration;

use super::{Event, Rule};
use world::{Health, QUEUES, SINKS, World};

/// How long the service manager waits for a sink that is slow.
const KILL_AFTER: Duration = Duration::from_secs(20);

type Verdict = Result<(), String>;

fn require(holds: bool, rule: &str) -> Verdict {
    if holds { Ok(()) } else { Err(rule.into()) }
}

impl World {
    fn random_event(&mut self) -> Verdict {
        let (queue, sink) = (self.random.usize(..QUEUES), self.random.usize(..SINKS));
        match self.random.u32(..100) {
            0..20 => self.produce(queue),
            20..32 => self.reload(),
            32..42 => self.queues[queue].sinks[sink].health = self.random_health(),
            42..46 => self.fault_rate = [0, 0, 30][self.random.usize(..3)],
            46..48 => self.tell(Event::Reopen),
            48..50 => self.replace_file(queue),
            50..54 => self.kill(),
            54..57 => return self.stop_and_restart(),
            57..65 => self.now += Duration::from_millis(self.random.u64(..2000)),
            _ => self.step_threads(50)?,
        }
        // Events may come faster than the decisions are asked for.
        if self.random.u32(..4) > 0 { self.settle() } else { Ok(()) }
    }

    /// Lets time pass until `is_over`, or for much longer than anything should take.
    fn run_until(&mut self, is_over: impl Fn(&Self) -> bool) -> Result<bool, String> {
        for _ in 0..600 {
            self.settle()?;
            if is_over(self) {
                return Ok(true);
            }
            self.step_threads(100)?;
            self.now += Duration::from_millis(self.random.u64(..150));
        }
        Ok(false)
    }

    fn stop_and_restart(&mut self) -> Verdict {
        self.settle()?;
        let is_calm = self.fault_rate == 0 && self.is_all_served();
        self.is_stopping = true;
        self.tell(Event::Stop { is_hurried: true });
        let has_slow_sink = self.queues.iter().flat_map(|queue| &queue.sinks).any(|sink| sink.health == Health::Slow);
        let kill_at = has_slow_sink.then_some(self.now + KILL_AFTER);
        let is_over = |world: &Self| world.supervisor.has_stopped() || kill_at.is_some_and(|at| world.now >= at);
        require(self.run_until(is_over)?, "a stop ends")?;
        for queue in self.queues.iter().filter(|_| is_calm) {
            let Some(config) = &queue.config else { continue };
            let is_healthy = |sink: usize| queue.sinks[sink].health == Health::Good;
            // A buffer that a checkpoint counts on can be given no other file.
            let is_movable = queue.files.values().all(|file| file.mid_write.is_empty()) && !queue.had_mid_write;
            if is_movable && config.sinks.keys().any(|&sink| is_healthy(sink)) {
                require(queue.datagrams == 0 || !config.has_input, "a stop reads what waits at an input")?;
                let has_all = |&sink: &usize| !is_healthy(sink) || queue.backlog_of(sink) == 0;
                require(config.sinks.keys().all(has_all), "at a stop, healthy sinks get everything")?;
            }
        }
        self.kill();
        Ok(())
    }

    fn balance_books(&mut self) -> Verdict {
        self.lift_faults()?;
        let is_drained = |world: &Self| world.queues.iter().all(|queue| queue.is_drained()) && world.is_all_served();
        require(self.run_until(is_drained)?, "once faults stop, every backlog drains and every buffer is as asked")?;
        for sink in self.queues.iter().flat_map(|queue| &queue.sinks) {
            require(sink.delivered.len() == sink.owed, "each record that left its queue for a sink is delivered")?;
        }
        Ok(())
    }
}

fn history(seed: u64, dropped_rule: Option<Rule>) -> Verdict {
    let mut world = World::new(seed, dropped_rule);
    (0..80).try_for_each(|_| world.random_event())?;
    world.balance_books()
}

fn histories() -> u64 {
    std::env::var("SHMQ_HISTORIES").map_or(2000, |count| count.parse().expect("a number of histories"))
}

#[test]
fn no_history_breaks_a_rule() {
    for seed in 0..histories() {
        assert_eq!(history(seed, None), Ok(()), "seed {seed}");
    }
}

#[test]
fn a_rule_that_is_taken_out_is_missed() {
    use Rule::*;
    for (rule, expected) in [
        (StartTogether, "a queue waits for a buffer only"),
        (NeverOvertake, "no record overtakes a backlog"),
        (OldFileFirst, "an old file comes first"),
        (CloseAfterFillers, "a buffer that is being filled"),
        (RestBeforeChange, "while its queue rests"),
        (DeleteOnlyEmpty, "deleted only when it is empty"),
        (KeepForCheckpoint, "once and in order"),
        (Retry, "every backlog drains"),
        (ShowFailure, "ok only while"),
        (InputsFirst, "healthy sinks get everything"),
        (Spill, "healthy sinks get everything"),
        (SpillWhenSlow, "healthy sinks get everything"),
        (GiveUp, "a stop ends"),
    ] {
        let is_noticed = |seed| history(seed, Some(rule)).is_err_and(|broken| broken.contains(expected));
        assert!((0..20_000).any(is_noticed), "{rule:?}");
    }
}
