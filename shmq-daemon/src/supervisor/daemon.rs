//! All pipelines, and the loop that tells the decisions of them and does what those say.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::decide::{Action, Event, News, Part, Plan, Supervisor, TaskId};
use super::pipeline::{Pipeline, Shared};
use super::setup::Setup;
use crate::input::{Bound, Sockets};
use crate::task::{Ending, Report};

/// How a task's thread reaches the main one: with its ending, or with `None` to have it look.
pub(super) type Mailbox = Arc<dyn Fn(Option<(TaskId, Ending)>) + Send + Sync>;

pub(super) struct Daemon {
    supervisor: Supervisor,
    /// By the key of their setup.
    pipelines: BTreeMap<u64, Pipeline>,
    shared: Shared,
    mailbox: Mailbox,
    started_at: Instant,
    /// Whether `state_dir` is to be searched for spools that nobody drains, once the tasks have opened theirs.
    owes_search: bool,
    /// `state_dir`, while that cannot be searched.
    out_of_reach: Option<PathBuf>,
}

/// Why the files in `folder` cannot be reached, if it may have any.
fn search_error(folder: &Path) -> Option<std::io::Error> {
    folder.join(".").metadata().err().filter(|error| error.kind() != std::io::ErrorKind::NotFound)
}

impl Daemon {
    pub(super) fn new(mailbox: Mailbox, command_queue: Option<PathBuf>) -> Result<Self, String> {
        let for_waking = Arc::clone(&mailbox);
        let shared = Shared {
            wake: Arc::new(move || for_waking(None)),
            sockets: Sockets::new()?,
            buffer_threads: None,
            exit_waiter: None,
            orphans: Default::default(),
            command: command_queue.map(|queue| (queue, false)),
            is_stopping: false,
            has_left_backlog: false,
            closed_sinks: Vec::new(),
        };
        let (supervisor, pipelines) = Default::default();
        Ok(Self {
            supervisor,
            pipelines,
            shared,
            mailbox,
            started_at: Instant::now(),
            owes_search: false,
            out_of_reach: None,
        })
    }

    pub(super) fn sockets(&self) -> &Sockets {
        &self.shared.sockets
    }

    pub(super) fn command_queue(&self) -> Option<&Path> {
        self.shared.command.as_ref().map(|(queue, _)| queue.as_path())
    }

    fn observe(&mut self, event: Event) {
        self.supervisor.observe(event, self.started_at.elapsed());
    }

    pub(super) fn configure(&mut self, setups: Vec<Setup>, bound: Bound, stop_timeout: Duration) {
        let queues = setups.iter().map(|setup| (setup.key(), setup.plan())).collect();
        self.observe(Event::Configured(Plan { queues, stop_timeout }));
        self.shared.sockets.put_in_force(bound);
        for pipeline in self.pipelines.values_mut() {
            pipeline.is_configured = false;
            let is_heir = |setup: &&Setup| setup.config.name == pipeline.name() && setup.path != pipeline.setup.path;
            pipeline.passed_on = setups.iter().filter(is_heir).flat_map(|setup| setup.plan().sinks).collect();
        }
        for setup in setups {
            match self.pipelines.get_mut(&setup.key()) {
                Some(pipeline) => pipeline.configure(setup),
                None => drop(self.pipelines.insert(setup.key(), Pipeline::new(setup))),
            }
        }
        self.owes_search = true;
    }

    pub(super) fn reopen_sinks(&mut self) {
        self.observe(Event::Reopen);
    }

    /// Notices files that were removed or replaced, and producers that have ended.
    pub(super) fn look_at_files(&mut self) {
        let now = self.started_at.elapsed();
        let is_stopping = self.shared.is_stopping;
        for (&queue, pipeline) in self.pipelines.iter_mut().filter(|_| !is_stopping) {
            pipeline.look_for_exits(&mut self.shared);
            if let Some(part) = pipeline.is_configured.then(|| pipeline.look_at_files()).flatten() {
                self.supervisor.observe(Event::Of(TaskId { queue, part }, News::Replaced), now);
            }
        }
        if self.out_of_reach.take_if(|state_dir| search_error(state_dir).is_none()).is_some() {
            self.pipelines.values_mut().for_each(Pipeline::look_for_relays);
            self.owes_search = true;
        }
    }

    /// Has the inputs append to the files that are at their queues' paths now.
    pub(super) fn follow_queues_with_inputs(&mut self) {
        let is_wanted = |pipeline: &&mut Pipeline| pipeline.is_configured && !self.shared.is_stopping;
        self.pipelines.values_mut().filter(is_wanted).for_each(Pipeline::follow_queue_with_inputs);
    }

    pub(super) fn stop(&mut self, is_hurried: bool, has_command_failed: bool) {
        self.look_at_files();
        self.shared.is_stopping = true;
        self.shared.command.iter_mut().for_each(|(_, has_failed)| *has_failed = has_command_failed);
        self.observe(Event::Stop { is_hurried });
    }

    /// Closes all tasks, and leaves those that are at work to the end of the process.
    pub(super) fn abort(&mut self, why: &'static str) {
        self.shared.is_stopping = true;
        self.observe(Event::Abort(why));
        self.settle();
    }

    pub(super) fn ended(&mut self, id: TaskId, ending: Ending) {
        if let Some(pipeline) = self.pipelines.get_mut(&id.queue) {
            pipeline.join(id.part, &ending);
        }
        self.observe(Event::Of(id, News::Ended(ending)));
    }

    /// Does all that is to be done now.
    pub(super) fn settle(&mut self) {
        loop {
            let now = self.started_at.elapsed();
            for (&queue, pipeline) in &mut self.pipelines {
                let tell = |part, news| self.supervisor.observe(Event::Of(TaskId { queue, part }, news), now);
                pipeline.look(&self.shared, tell);
            }
            let mut actions = self.supervisor.decide(now);
            let is_settled = actions.is_empty();
            actions.retain(|(id, action)| {
                let is_done = self.attempt(*id, action, |pipeline, shared| pipeline.act(id.part, action, shared));
                if let (Part::Buffer(_), Action::Close { .. }) = (id.part, action) {
                    self.pass_on_spools(id.queue);
                }
                is_done
            });
            for (id, action) in actions.iter().filter(|(_, action)| matches!(action, Action::Start(_))) {
                let (id, mailbox) = (*id, Arc::clone(&self.mailbox));
                let report: Report = Arc::new(move |ending| mailbox(Some((id, ending))));
                self.attempt(id, action, |pipeline, shared| pipeline.start(id.part, report, shared).map(|()| None));
            }
            self.pipelines.retain(|&queue, _| self.supervisor.has_pipeline(queue));
            if is_settled {
                break;
            }
        }
        if std::mem::take(&mut self.owes_search) {
            self.search_state_dir();
        }
    }

    /// Spools go by their queue's name, so the queue that has that name now finds those that `queue` has closed.
    fn pass_on_spools(&mut self, queue: u64) {
        let Some(old) = self.pipelines.get(&queue).filter(|old| !old.passed_on.is_empty()) else { return };
        let name = old.name().to_owned();
        let heirs = self.pipelines.values_mut().filter(|pipeline| pipeline.is_configured && pipeline.name() == name);
        heirs.for_each(Pipeline::look_for_relays);
    }

    /// Tells of the spools that nobody drains.
    fn search_state_dir(&mut self) {
        let first = self.pipelines.values().find(|pipeline| pipeline.is_configured);
        self.out_of_reach = None;
        let Some(state_dir) = first.and_then(|first| first.setup.state_dir.as_ref()) else { return };
        if let Some(error) = search_error(state_dir) {
            let folder = state_dir.display();
            tracing::warn!("cannot look for backlogs in {folder}, so later records may overtake them: {error}");
            self.out_of_reach = Some(state_dir.clone());
        }
        self.shared.orphans.look_in(state_dir, |path| self.pipelines.values().any(|pipeline| pipeline.has_relay(path)));
    }

    /// Tells the decisions what has come of `action`, and the caller whether it has succeeded.
    fn attempt(
        &mut self,
        id: TaskId,
        action: &Action,
        work: impl FnOnce(&mut Pipeline, &mut Shared) -> Result<Option<Ending>, String>,
    ) -> bool {
        let Some(pipeline) = self.pipelines.get_mut(&id.queue) else { return false };
        let outcome = work(pipeline, &mut self.shared);
        let has_succeeded = outcome.is_ok();
        let news =
            outcome.map_or_else(|cause| Some(News::Failed(action.clone(), cause)), |ending| ending.map(News::Ended));
        news.into_iter().for_each(|news| self.observe(Event::Of(id, news)));
        has_succeeded
    }

    /// How soon to settle again even if nothing happens.
    pub(super) fn time_to_next_decision(&self) -> Option<Duration> {
        self.supervisor.next_decision().map(|at| at.saturating_sub(self.started_at.elapsed()))
    }

    /// The configured queues, each with whether it is served.
    pub(super) fn queues(&self) -> impl Iterator<Item = (&Setup, bool)> {
        let configured = self.pipelines.iter().filter(|(_, pipeline)| pipeline.is_configured);
        configured.map(|(&queue, pipeline)| (&pipeline.setup, self.supervisor.is_serving(queue)))
    }

    /// `serving 3 queues`
    pub(super) fn summary(&self) -> String {
        let served = self.queues().filter(|(_, is_served)| *is_served).count();
        match &self.queues().collect::<Vec<_>>()[..] {
            [(only, true)] => format!("serving queue {:?} at {}", only.config.name, only.path.display()),
            all if served == all.len() => format!("serving {served} queues"),
            all => format!("serving {served} of {} queues", all.len()),
        }
    }

    pub(super) fn is_reconfiguring(&self) -> bool {
        self.supervisor.is_reconfiguring()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.shared.is_stopping
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.supervisor.has_stopped()
    }

    pub(super) fn has_left_backlog(&self) -> bool {
        self.shared.has_left_backlog
    }
}
