//! A seeded chaos run: whatever is done to a real shmqd, its books balance once the faults are lifted.
//!
//! A run is many short episodes, each with a folder, a daemon and collectors of its own. A seed gives an episode's
//! [`plan`], which [`episode`] carries out. The [`ledger`] notes which records each sink is owed, [`recovery`] lifts
//! the faults, and [`audit`] compares the ledger with what has arrived. A seed fixes the steps but not the daemon's
//! timing, so a race may need several replays. [`settings`] lists the environment variables.
//!
//! Records come from a producer, and in some episodes from [`logs`] too. In some, [`transforms`] come and go.

mod audit;
mod cases;
mod collector;
mod config;
mod daemon;
mod destination;
mod episode;
mod ledger;
mod limits;
mod logs;
mod plan;
mod record;
mod recovery;
#[path = "../../src/sink/otlp/schema.rs"]
#[allow(dead_code, reason = "the collector only reads requests")]
mod schema;
mod settings;
#[path = "../daemon/site.rs"]
#[allow(dead_code, reason = "only the folder is used")]
mod site;
mod source;
mod swarm;
mod totals;
mod transforms;
mod tripwire;
mod writer;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use episode::Episode;
use plan::{Plan, Step};
use settings::{SHORT_GOAL, Settings};
use totals::Totals;

#[derive(Default)]
struct Run {
    episodes: u64,
    /// What the finished episodes have done.
    done: Totals,
    /// What the running ones are to do.
    planned: Totals,
    failed_seeds: Vec<u64>,
}

impl Run {
    /// The next episode, unless those before it reach the run's goal.
    fn next_plan(&mut self, settings: &Settings) -> Option<Plan> {
        let is_enough = self.done.reloads + self.planned.reloads >= settings.reloads
            && self.done.kills + self.planned.kills >= settings.kills;
        if is_enough && self.episodes > 0 {
            return None;
        }
        let plan = Plan::of(settings.first_seed + self.episodes, &settings.without);
        self.episodes += 1;
        self.planned += plan.totals();
        Some(plan)
    }
}

/// Carries out one plan, and prints all about it if it fails.
fn play(plan: &Plan, settings: &Settings) -> (Totals, bool) {
    let mut episode = Episode::new(plan, settings);
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        for step in &plan.steps {
            episode.take(step)?;
            if matches!(step, Step::Rest) && !recovery::rest(&mut episode)? {
                break;
            }
        }
        recovery::recover(&mut episode)
    }));
    let stopped_by = outcome.unwrap_or_else(|_| Err("the test has panicked".into())).err();
    episode.findings.extend(stopped_by);
    let has_failed = !episode.findings.is_empty();
    if has_failed {
        let seed = plan.seed;
        let findings: String = episode.findings.iter().map(|finding| format!("seed {seed}: {finding}\n")).collect();
        println!(
            "==== seed {seed} fails; replay it with `make chaos SEED={seed}`\n{findings}faults: {}\n\
             ---- the steps (>) and shmqd's messages\n{}==== end of seed {seed}\n",
            plan.swarm,
            episode.daemon.journal(),
        );
    }
    (episode.totals(), has_failed)
}

fn play_until_done(run: &Mutex<Run>, settings: &Settings) {
    let next_plan = || run.lock().unwrap().next_plan(settings);
    while let Some(plan) = next_plan() {
        let (totals, has_failed) = play(&plan, settings);
        let mut run = run.lock().unwrap();
        run.planned -= plan.totals();
        run.done += totals;
        run.failed_seeds.extend(has_failed.then_some(plan.seed));
    }
}

#[test]
fn the_books_balance_after_any_faults() {
    let settings = Settings::from_environment();
    if settings.is_legacy {
        println!(
            "this shmqd refuses `stop_timeout`, so that key, `report_exits`, transforms, file inputs and the \
 reports of gaps are left out"
        );
    }
    limits::allow_many_descriptors();
    let run = Mutex::default();
    let start = Instant::now();
    thread::scope(|scope| {
        for _ in 0..settings.jobs {
            scope.spawn(|| play_until_done(&run, &settings));
        }
    });
    let Run { episodes, done, mut failed_seeds, .. } = run.into_inner().unwrap();
    println!("{episodes} episodes from seed {} in {:.0?}: {done}", settings.first_seed, start.elapsed());
    failed_seeds.sort_unstable();
    assert!(failed_seeds.is_empty(), "{} of {episodes} episodes fail: seeds {failed_seeds:?}", failed_seeds.len());
    if settings.reloads.min(settings.kills) >= SHORT_GOAL && settings.without.is_empty() {
        let Totals { kills_at_writes, lines, rotations, rotations_while_down, masked, labelled, dated, .. } = done;
        let counts = [kills_at_writes, lines, rotations, rotations_while_down, masked, labelled, dated];
        assert!(!counts.contains(&0), "the run has left something untried: {done}");
    }
}
