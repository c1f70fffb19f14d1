//! The main thread's loop: signals, the command, and what systemd is told.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use shmq_command::child::not_ignored;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info};

use super::command::CommandJob;
use super::daemon::Daemon;
use super::decide::TaskId;
use super::metrics_server::Metrics;
use super::notify::Notifier;
use super::setup::Setup;
use crate::config::Config;
use crate::diagnostics;
use crate::queue::private;
use crate::sink::file::finish_tidying;
use crate::task::Ending;

/// How often the queues' files are looked at. An idle daemon has no other timer but the core's sweep.
const TICK: Duration = Duration::from_millis(1500);
/// A signal this soon after the first is taken for the same: `timeout`, for one, sends two.
const REPEAT_WINDOW: Duration = Duration::from_secs(1);

/// What the daemon was started for.
pub struct Job {
    /// The file that the configuration is from, if any.
    pub config_path: Option<PathBuf>,
    /// Whether the queue is made for the command alone.
    pub is_private: bool,
    pub command: Option<CommandJob>,
    /// These come before the configuration's.
    pub metrics: Option<String>,
    pub stop_timeout: Option<Duration>,
    pub max_delay: Option<Duration>,
    pub reports_exits: bool,
    pub fields: Vec<(String, String)>,
}

enum Event {
    Signal(i32),
    Task(Option<(TaskId, Ending)>),
    /// The command has ended with this status.
    Exited(u8),
}

struct MainLoop {
    daemon: Daemon,
    notifier: Notifier,
    config_path: Option<PathBuf>,
    stop_timeout: Option<Duration>,
    max_delay: Option<Duration>,
    reports_exits: bool,
    fields: Vec<(String, String)>,
    metrics: Metrics,
    is_command_running: bool,
    /// When the first signal to stop came.
    signalled_at: Option<Instant>,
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

/// Serves `config` until a signal comes or the command has ended, and returns the exit status.
pub fn run(config: Config, job: Job) -> Result<u8, String> {
    diagnostics::set_level(config.log_level);
    shmq_core::survive_truncation();
    let (sender, events) = mpsc::channel();
    let has_command = job.command.is_some();
    let last_signal = catch_signals(sender.clone(), has_command)?;
    if job.config_path.is_some() {
        // Each queue and each sink keeps a descriptor. Too low a limit shows when they are opened.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    }
    if job.is_private {
        private::reclaim(&config.queues[0]);
    }
    let queue = shmq_core::locate(&config.queues[0].queue).map_err(|error| error.to_string())?;
    let reports_command = job.reports_exits || config.queues[0].reports_exits;
    let for_tasks = sender.clone();
    let mailbox = Arc::new(move |news| _ = for_tasks.send(Event::Task(news)));
    let mut main_loop = MainLoop {
        daemon: Daemon::new(mailbox, has_command.then(|| queue.clone()))?,
        notifier: Notifier::from_environment(),
        config_path: job.config_path,
        stop_timeout: job.stop_timeout,
        max_delay: job.max_delay,
        reports_exits: job.reports_exits,
        fields: job.fields,
        metrics: Metrics::new(job.metrics),
        is_command_running: has_command,
        signalled_at: None,
        reloading_since: None,
        status: 0,
    };
    main_loop.configure(config)?;
    main_loop.settle();
    let daemon = &mut main_loop.daemon;
    if !daemon.queues().any(|(setup, is_served)| is_served && (!has_command || setup.path == queue)) {
        if daemon.queues().any(|(_, is_served)| is_served) {
            error!("the command is not started, since its queue, the configuration's first, cannot be served");
        }
        daemon.abort("the daemon cannot start");
        return Ok(1);
    }
    if let Some(command) = job.command {
        // A signal that came while the queue was being made is meant for the command too.
        let early = last_signal.load(SeqCst);
        let wait = command.start(&queue, reports_command);
        spawn_thread("command", move || _ = sender.send(Event::Exited(wait())))?;
        if early != 0 {
            let _ = signal_hook::low_level::raise(early as i32);
        }
    }
    main_loop.notifier.ready(&main_loop.daemon.summary());
    info!("{}", main_loop.daemon.summary());
    main_loop.serve(&events);

    let is_delivered = !main_loop.daemon.has_left_backlog();
    finish_tidying(Duration::from_secs(1));
    if is_delivered && job.is_private && queue.exists() {
        private::remove(&queue);
    }
    // A command that succeeded must not hide that its records have not arrived.
    Ok(main_loop.status.max(u8::from(has_command && !is_delivered)))
}

impl MainLoop {
    /// Puts `config` in force. A failure changes nothing.
    fn configure(&mut self, mut config: Config) -> Result<(), String> {
        let (log_level, stop_timeout) = (config.log_level, self.stop_timeout.unwrap_or(config.stop_timeout));
        for queue in &mut config.queues {
            queue.max_delay = self.max_delay.unwrap_or(queue.max_delay);
            queue.reports_exits |= self.reports_exits;
            if !self.fields.is_empty() {
                queue.transforms = queue.transforms.with_fields(&self.fields)?.into();
            }
        }
        crate::input::check_files(&config)?;
        let bound = self.daemon.sockets().bind(&config)?;
        let address = config.metrics.take();
        let setups = Setup::all(config, &bound)?;
        if let Some(queue) = self.daemon.command_queue().filter(|queue| setups.iter().all(|setup| setup.path != *queue))
        {
            return Err(format!("the command logs to {}, so that queue must stay", queue.display()));
        }
        self.metrics.serve(address)?;
        self.metrics
            .probes
            .set_queues(setups.iter().map(|setup| (setup.config.name.clone(), setup.path.clone())).collect());
        diagnostics::set_level(log_level);
        crate::secrets::retire_unused();
        self.daemon.configure(setups, bound, stop_timeout);
        Ok(())
    }

    fn settle(&mut self) {
        self.daemon.settle();
        self.metrics.probes.beat(self.daemon.is_stopping() || self.daemon.queues().any(|(_, is_served)| is_served));
    }

    fn serve(&mut self, events: &mpsc::Receiver<Event>) {
        let mut ticked_at = Instant::now();
        while !self.daemon.has_stopped() {
            let period = self.notifier.heartbeat().min(if self.reloading_since.is_some() { TICK / 10 } else { TICK });
            let timeout =
                period.saturating_sub(ticked_at.elapsed()).min(self.daemon.time_to_next_decision().unwrap_or(TICK));
            // Many tasks end together at a reload, and are then started together.
            let first = events.recv_timeout(timeout).ok();
            first.into_iter().chain(events.try_iter().take(1024)).for_each(|event| self.handle(event));
            let is_tick = ticked_at.elapsed() >= period;
            if is_tick {
                ticked_at = Instant::now();
                self.notifier.alive();
                self.daemon.look_at_files();
            }
            self.settle();
            if is_tick {
                self.daemon.follow_queues_with_inputs();
            }
            self.announce_reload_if_done();
        }
    }

    fn handle(&mut self, event: Event) {
        let is_stopping = self.daemon.is_stopping();
        match event {
            Event::Signal(SIGHUP) if !is_stopping => self.reload(),
            Event::Signal(SIGUSR1) if !is_stopping => {
                self.daemon.reopen_sinks();
                self.daemon.look_at_files();
            }
            Event::Signal(SIGHUP | SIGUSR1 | SIGUSR2) | Event::Task(None) => {}
            Event::Signal(_) if is_stopping && self.signalled_at.is_some_and(|at| at.elapsed() > REPEAT_WINDOW) => {
                self.daemon.abort("a second signal came");
            }
            Event::Signal(_) => {
                if !is_stopping || self.signalled_at.is_none() {
                    self.signalled_at = Some(Instant::now());
                }
                self.stop();
            }
            Event::Exited(status) => {
                self.status = self.status.max(status);
                self.is_command_running = false;
                self.stop();
            }
            Event::Task(Some((id, ending))) => {
                let is_output_closed = ending == Ending::OutputClosed;
                self.daemon.ended(id, ending);
                if is_output_closed {
                    self.signalled_at.get_or_insert_with(Instant::now);
                    if self.is_command_running {
                        // The signal is forwarded to the command, which would otherwise log to nobody.
                        let _ = signal_hook::low_level::raise(SIGTERM);
                    }
                    self.stop();
                }
            }
        }
    }

    /// A queue that is stuck in a sink delays the announcement by one tick at most.
    fn announce_reload_if_done(&mut self) {
        let Some(since) = self.reloading_since else { return };
        if !self.daemon.is_reconfiguring() || since.elapsed() > TICK {
            self.reloading_since = None;
            self.notifier.ready(&self.daemon.summary());
            info!("reloaded the configuration; {}", self.daemon.summary());
        }
    }

    /// Begins the last drain, unless the command runs: that gets the signals, and decides.
    fn stop(&mut self) {
        if self.is_command_running {
            return;
        }
        if !self.daemon.is_stopping() {
            self.reloading_since = None;
            self.notifier.stopping();
        }
        self.daemon.stop(self.signalled_at.is_some(), self.status != 0);
    }

    fn reload(&mut self) {
        let outcome = self.config_path.clone().map(|path| {
            self.notifier.reloading();
            Config::reload(&path).and_then(|config| self.configure(config))
        });
        match outcome {
            Some(Ok(())) => self.reloading_since = Some(Instant::now()),
            Some(Err(cause)) => {
                error!("the old configuration stays in force: {cause}");
                self.notifier.ready(&format!("{}; the last reload failed: {cause}", self.daemon.summary()));
            }
            None => {}
        }
        self.daemon.look_at_files();
        // An input that goes has closed its socket before a later configuration can ask for the address.
        self.settle();
        self.daemon.follow_queues_with_inputs();
    }
}
