//! The main thread's loop.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use shmq_command::child::not_ignored;
use shmq_core::Queue;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use super::command::CommandJob;
use super::metrics_server::Metrics;
use super::notify::Notifier;
use super::prepared_queue::PreparedQueue;
use super::reconcile::Reconciler;
use super::served_queue::Ending;
use super::stranded::PathHandle;
use crate::config::Config;
use crate::input::{BoundInputs, Listeners};
use crate::sink::file::finish_tidying;
use crate::{delivery, diagnostics};

/// How often the queues' files are looked at. An idle daemon has no other timer but the core's sweep.
const TICK: Duration = Duration::from_millis(1500);
/// After a signal, a drain that gets nowhere for this long is given up.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// A signal this soon after the first is taken for the same: `timeout`, for one, sends two.
const REPEAT_WINDOW: Duration = Duration::from_secs(1);

/// What the daemon was started for.
pub enum Job {
    Queue,
    /// The configuration's file, and the address of `--metrics`.
    Configured {
        path: PathBuf,
        metrics: Option<String>,
    },
    /// A queue that is made for the command alone.
    PrivateQueue,
}

enum Event {
    Signal(i32),
    Ended(u64, Ending),
    /// The command has ended with this status.
    Exited(u8),
}

struct MainLoop {
    reconciler: Reconciler,
    inputs: Listeners,
    notifier: Notifier,
    config_path: Option<PathBuf>,
    metrics: Metrics,
    is_command_running: bool,
    is_draining: bool,
    /// When the first signal to stop came.
    signalled_at: Option<Instant>,
    /// The last value of `delivery::progress`, and when that changed.
    progress: u64,
    progressed_at: Instant,
    /// When a reload began that has not been announced as done.
    reloading_since: Option<Instant>,
    status: u8,
}

fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let started = thread::Builder::new().name(name.into()).spawn(work);
    started.map(drop).map_err(|error| format!("cannot start thread {name:?}: {error}"))
}

/// Turns signals into events. Returns the place in which the handler notes the last one.
fn catch_signals(events: mpsc::Sender<Event>, has_command: bool) -> Result<Arc<AtomicUsize>, String> {
    let all = [SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2];
    let caught = if has_command { not_ignored(&[&all[..], &[SIGQUIT]].concat()) } else { all.into() };
    let last = Arc::<AtomicUsize>::default();
    let cannot = |error| format!("cannot catch signals: {error}");
    for &signal in &caught {
        signal_hook::flag::register_usize(signal, Arc::clone(&last), signal as usize).map_err(cannot)?;
    }
    let mut signals = Signals::new(caught).map_err(cannot)?;
    spawn_thread("signals", move || {
        for signal in signals.forever() {
            let _ = events.send(Event::Signal(signal));
        }
    })?;
    Ok(last)
}

/// Removes a command's private queue, which its background processes may still have open.
fn remove_private(queue: &Path) {
    let file = PathHandle::at(queue);
    match Queue::remove_by_force(queue) {
        Ok(()) => file.report_stranded(&queue.file_name().unwrap_or_default().to_string_lossy(), false),
        Err(cause) => warn!("{cause}"),
    }
}

/// Makes the queues and inputs of `config` ready, and serves their metrics as it asks. A failure changes nothing.
fn prepare(
    mut config: Config,
    inputs: &Listeners,
    metrics: &mut Metrics,
) -> Result<(Vec<PreparedQueue>, BoundInputs), String> {
    let sockets = inputs.bind(&config)?;
    let address = config.metrics.take();
    let prepared = PreparedQueue::all(config)?;
    metrics.serve(address, prepared.iter().map(|queue| (queue.config.name.clone(), queue.path.clone())).collect())?;
    Ok((prepared, sockets))
}

/// Serves `config` until a signal comes or `command` has ended, and returns the exit status.
pub fn run(config: Config, job: Job, command: Option<CommandJob>) -> Result<u8, String> {
    diagnostics::set_level(config.log_level);
    shmq_core::survive_truncation();
    let (sender, events) = mpsc::channel();
    let has_command = command.is_some();
    let last_signal = catch_signals(sender.clone(), has_command)?;
    let (config_path, metrics_address) = match &job {
        Job::Configured { path, metrics } => (Some(path.clone()), metrics.clone()),
        Job::Queue | Job::PrivateQueue => (None, None),
    };
    let mut metrics = Metrics::new(metrics_address);
    if config_path.is_some() {
        // Each queue and each sink keeps a descriptor. Too low a limit shows when they are opened.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    }
    let first = config.queues.first().and_then(|first| shmq_core::locate(&first.queue).ok());
    let reports = sender.clone();
    let mut inputs = Listeners::new()?;
    let (prepared, sockets) = prepare(config, &inputs, &mut metrics)?;
    let reconciler =
        Reconciler::start(prepared, Arc::new(move |id, ending| _ = reports.send(Event::Ended(id, ending))))?;
    let queue = reconciler.first_path().ok_or("no queue can be served")?.to_owned();
    if has_command && config_path.is_some() && first.as_ref() != Some(&queue) {
        return Err("the command is not started, since its queue, the configuration's first, cannot be served".into());
    }
    inputs.listen(sockets);
    let mut main_loop = MainLoop {
        reconciler,
        inputs,
        notifier: Notifier::from_environment(),
        config_path,
        metrics,
        is_command_running: has_command,
        is_draining: false,
        signalled_at: None,
        progress: 0,
        progressed_at: Instant::now(),
        reloading_since: None,
        status: 0,
    };
    if let Some(command) = command {
        // A signal that came while the queue was being made is meant for the command too.
        let early = last_signal.load(SeqCst);
        let wait = command.start(&queue);
        spawn_thread("command", move || _ = sender.send(Event::Exited(wait())))?;
        if early != 0 {
            let _ = signal_hook::low_level::raise(early as i32);
        }
    }
    main_loop.notifier.ready(&main_loop.reconciler.summary());
    info!("{}", main_loop.reconciler.summary());
    if let Err(why) = main_loop.serve(&events) {
        main_loop.reconciler.abandon(why);
    }

    let has_failed = has_command && main_loop.status != 0;
    let is_delivered = main_loop.reconciler.finish(has_failed.then_some(&queue));
    finish_tidying(Duration::from_secs(1));
    if is_delivered && matches!(job, Job::PrivateQueue) && queue.exists() {
        remove_private(&queue);
    }
    // A command that succeeded must not hide that its records have not arrived.
    let least_status = if has_command && !is_delivered { 1 } else { 0 };
    Ok(main_loop.status.max(least_status))
}

impl MainLoop {
    /// Serves until the last drain has ended, or tells why that was given up.
    fn serve(&mut self, events: &mpsc::Receiver<Event>) -> Result<(), &'static str> {
        let mut ticked_at = Instant::now();
        while !(self.is_draining && self.reconciler.is_empty()) {
            let is_watching = self.is_draining || self.reloading_since.is_some();
            let period = self.notifier.heartbeat().min(if is_watching { TICK / 10 } else { TICK });
            match events.recv_timeout(period.saturating_sub(ticked_at.elapsed())) {
                Ok(Event::Signal(SIGHUP)) => self.reload(),
                Ok(Event::Signal(SIGUSR1)) if !self.is_draining => self.reconciler.reopen_sinks(),
                Ok(Event::Signal(SIGUSR1 | SIGUSR2)) => {}
                Ok(Event::Signal(_))
                    if self.is_draining && self.signalled_at.is_some_and(|at| at.elapsed() > REPEAT_WINDOW) =>
                {
                    return Err("a second signal came");
                }
                Ok(Event::Signal(_)) => {
                    if !self.is_draining || self.signalled_at.is_none() {
                        self.signalled_at = Some(Instant::now());
                    }
                    self.stop();
                }
                Ok(Event::Exited(status)) => {
                    self.status = self.status.max(status);
                    self.is_command_running = false;
                    self.stop();
                }
                Ok(Event::Ended(id, ending)) => self.ended(id, &ending),
                Err(_) => {}
            }
            self.announce_reload_if_done();
            if ticked_at.elapsed() >= period {
                ticked_at = Instant::now();
                self.notifier.alive();
                if !self.is_draining {
                    self.reconciler.check_files(true);
                    self.inputs.follow_queues();
                } else if self.has_stalled() {
                    return Err("a sink is blocked");
                }
            }
        }
        Ok(())
    }

    /// A queue that is stuck in a sink delays the announcement by one tick at most.
    fn announce_reload_if_done(&mut self) {
        let Some(since) = self.reloading_since else { return };
        if !self.reconciler.is_reconfiguring() || since.elapsed() > TICK {
            self.reloading_since = None;
            self.notifier.ready(&self.reconciler.summary());
            info!("reloaded the configuration; {}", self.reconciler.summary());
        }
    }

    /// Begins the last drain, unless the command runs: that gets the signals, and decides.
    fn stop(&mut self) {
        if self.is_command_running || self.is_draining {
            return;
        }
        self.is_draining = true;
        self.reloading_since = None;
        self.progress = delivery::progress();
        self.progressed_at = Instant::now();
        self.notifier.stopping();
        self.inputs.stop();
        self.reconciler.drain();
    }

    /// Without a signal there is no hurry: a pager may read a command's log at its leisure.
    fn has_stalled(&mut self) -> bool {
        let progress = delivery::progress();
        if progress != self.progress {
            self.progress = progress;
            self.progressed_at = Instant::now();
        }
        self.signalled_at.is_some() && self.progressed_at.elapsed() >= STALL_LIMIT
    }

    fn ended(&mut self, id: u64, ending: &Ending) {
        self.reconciler.ended(id, ending);
        if matches!(ending, Ending::Closed | Ending::Panicked) {
            if matches!(ending, Ending::Panicked) {
                self.status = self.status.max(1);
            }
            self.signalled_at.get_or_insert_with(Instant::now);
            if self.is_command_running {
                // The signal is forwarded to the command, which would otherwise log to nobody.
                let _ = signal_hook::low_level::raise(SIGTERM);
            }
            self.stop();
        }
    }

    fn reload(&mut self) {
        if self.is_draining {
            return;
        }
        let Some(path) = &self.config_path else { return self.reconciler.check_files(true) };
        self.notifier.reloading();
        let outcome = Config::load(path).and_then(|config| {
            let log_level = config.log_level;
            let (prepared, sockets) = prepare(config, &self.inputs, &mut self.metrics)?;
            Ok((log_level, prepared, sockets))
        });
        match outcome {
            Ok((log_level, prepared, sockets)) => {
                diagnostics::set_level(log_level);
                // Inputs come first: one that goes empties its socket into its queue, before that queue's last drain.
                self.inputs.listen(sockets);
                self.reconciler.reconfigure(prepared);
                self.reloading_since = Some(Instant::now());
            }
            Err(cause) => {
                error!("the old configuration stays in force: {cause}");
                self.notifier.ready(&format!("{}; the last reload failed: {cause}", self.reconciler.summary()));
            }
        }
    }
}
