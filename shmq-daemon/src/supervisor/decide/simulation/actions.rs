//! Doing what the decisions say, and refusing what would harm a record.

use super::threads::Thread;
use super::world::{QUEUES, Relay, SINKS, World};
use super::{Verdict, require};
use crate::supervisor::decide::{Action, News, Part, Route, Routes, TaskId};
use crate::task::{Ending, Facts};

/// The room of a relay that takes a whole backlog, and of one on a disk that is nearly full.
const AMPLE: usize = 1000;
const SCANT: usize = 2;

impl World {
    pub fn settle(&mut self) -> Verdict {
        for _ in 0..100 {
            (0..QUEUES).for_each(|queue| self.look(queue));
            let actions = self.supervisor.decide(self.now);
            actions.iter().try_for_each(|(id, action)| self.attempt(*id, action))?;
            for queue in (0..QUEUES).filter(|&queue| self.queues[queue].is_known).collect::<Vec<_>>() {
                if !self.supervisor.has_pipeline(queue as u64) {
                    self.forget(queue);
                }
            }
            if actions.is_empty() {
                return require(self.failures.is_subset(&self.shown), "a sink is ok only while something serves it");
            }
        }
        Err("the decisions come to rest".into())
    }

    fn look(&mut self, index: usize) {
        let queue = &self.queues[index];
        let of_thread = |part| {
            self.threads.get(&TaskId { queue: index as u64, part }).map_or_else(Facts::default, |thread| thread.facts)
        };
        let open = queue.files.iter().filter(|(_, file)| file.is_open);
        let mut seen: Vec<_> = open.map(|(&number, _)| (Part::Queue(number), of_thread(Part::Queue(number)))).collect();
        for (id, sink) in queue.sinks.iter().enumerate().filter(|(_, sink)| sink.wanted.is_some()) {
            let last = sink.relays.back();
            let facts = Facts {
                is_stuck: last.map_or(sink.has_failed, |last| !last.is_open || last.records.len() >= last.room),
                may_be_slow: last.is_none(),
                is_empty: sink.relays.iter().all(|relay| relay.is_open && relay.records.is_empty()),
                has_file: last.is_some(),
                can_be_filled: last.is_some_and(|last| last.is_open),
                is_outdated: queue.is_outdated(id) && last.is_none_or(|last| last.is_open),
                is_prepared: sink.prepared.is_some() || sink.wanted == Some(0),
                is_mid_write: queue.files.values().any(|file| file.mid_write.contains_key(&id)),
                ..of_thread(Part::Buffer(id as u64))
            };
            seen.push((Part::Buffer(id as u64), Facts { can_be_renewed: facts.is_empty, ..facts }));
        }
        if queue.has_dump_task {
            let is_retired =
                (self.is_stopping || queue.config.is_none()) && queue.files.values().all(|file| !file.is_open);
            seen.push((Part::Dump(0), Facts { is_empty: queue.dumps == 0, is_retired, ..of_thread(Part::Dump(0)) }));
        }
        seen.into_iter().for_each(|(part, facts)| self.tell_of(index, part, News::Seen(facts)));
    }

    fn attempt(&mut self, id: TaskId, action: &Action) -> Verdict {
        let queue = id.queue as usize;
        let is_of_task = matches!(action, Action::Open | Action::Start(_));
        let may_fail = is_of_task || matches!(action, Action::Prepare { .. } | Action::Renew | Action::Spill { .. });
        let fails = may_fail && self.random.u32(..100) < self.fault_rate;
        if let (Part::Buffer(sink), Action::Open | Action::Start(_)) = (id.part, action) {
            self.queues[queue].sinks[sink as usize].has_failed_to_open = fails;
        }
        if fails {
            self.failures.extend(is_of_task.then_some(id));
            self.tell_of(queue, id.part, News::Failed(action.clone(), "a fault".into()));
            return Ok(());
        }
        let is_running = self.threads.get(&id).is_some_and(|thread| thread.is_running);
        match action {
            Action::Show(Some(_)) => drop(self.shown.insert(id)),
            Action::Show(None) => drop(self.shown.remove(&id)),
            Action::Start(routes) => {
                require(!is_running, "a task has one thread")?;
                self.start(id, routes)?;
            }
            Action::Drain | Action::Pause | Action::Interrupt => {
                require(is_running, "only a thread is asked to end")?;
                self.ask(id, action);
            }
            &Action::Close { may_delete, may_move, .. } => {
                let may_be_left = self.is_stopping && !may_delete && !may_move;
                let is_left = is_running && may_be_left && self.threads[&id].is_interrupted;
                require(!is_running || is_left, "a task is closed when its thread has ended")?;
                self.threads.remove(&id);
                self.failures.remove(&id);
                self.shown.remove(&id);
            }
            _ => {}
        }
        match (id.part, action) {
            (Part::Queue(number), Action::Open) => {
                let file = self.queues[queue].files.get_mut(&number).ok_or("only the file at the path is opened")?;
                require(!std::mem::replace(&mut file.is_open, true), "a file has one owner")?;
                self.queues[queue].is_known = true;
                self.configure_buffers(queue);
                // One that has left the configuration is opened with the sinks that it had.
                let plan = self.supervisor.pipelines[&id.queue].plan.sinks.clone();
                plan.iter().for_each(|&sink| _ = self.queues[queue].sinks[sink as usize].wanted.get_or_insert(0));
            }
            (Part::Queue(number), Action::Close { .. }) => {
                let files = &mut self.queues[queue].files;
                let is_old = files.last_key_value().is_some_and(|(&last, _)| last != number);
                files.get_mut(&number).into_iter().for_each(|file| file.is_open = false);
                files.retain(|&other, _| other != number || !is_old);
            }
            (Part::Input(_), Action::Close { .. }) => self.read_input(queue),
            (Part::Dump(_), Action::Close { .. }) => {
                (self.queues[queue].has_dump_task, self.queues[queue].dumps) = (false, 0)
            }
            (Part::Buffer(sink), _) => self.act_on_buffer(id, sink as usize, action)?,
            _ => {}
        }
        Ok(())
    }

    fn start(&mut self, id: TaskId, routes: &Routes) -> Verdict {
        let queue = &mut self.queues[id.queue as usize];
        if let Part::Queue(number) = id.part {
            require(queue.files.get(&number).is_some_and(|file| file.is_open), "only an open file is drained")?;
            queue.has_dump_task = true;
        }
        let mut relays = [0; SINKS];
        for &(sink, route) in routes {
            let sink_id = sink as usize;
            let sink = &queue.sinks[sink_id];
            match route {
                Route::Direct => require(sink.relays.is_empty(), "no record overtakes a backlog")?,
                Route::Held => require(sink.has_failed_to_open, "a queue waits for a buffer only if that has failed")?,
                Route::Buffered => {
                    relays[sink_id] =
                        sink.relays.back().filter(|last| last.is_open).ok_or("only an open buffer is filled")?.serial
                }
            }
        }
        let progress = self.threads.get(&id).map_or(0, |thread| thread.facts.progress);
        self.threads.insert(id, Thread::new(routes.clone(), relays, progress));
        self.failures.remove(&id);
        Ok(())
    }

    fn ask(&mut self, id: TaskId, action: &Action) {
        // A thread may see the request before the next action is done, or only at its next step.
        let mark = (*action == Action::Drain && self.random.bool()).then(|| self.next_serial());
        let Some(thread) = self.threads.get_mut(&id) else { return };
        thread.hear(action);
        thread.mark = thread.mark.or(mark);
        if let Part::Input(_) = id.part {
            self.end(id, Ending::Paused);
        }
    }

    fn act_on_buffer(&mut self, id: TaskId, sink: usize, action: &Action) -> Verdict {
        let is_queue = |other: &TaskId| other.queue == id.queue && matches!(other.part, Part::Queue(_));
        let queues: Vec<_> =
            self.threads.iter().filter(|(other, thread)| is_queue(other) && thread.is_running).collect();
        let is_filled = queues.iter().any(|(_, thread)| thread.routes.contains(&(sink as u64, Route::Buffered)));
        let is_at_rest = queues.is_empty();
        let is_drained = self.threads.get(&id).is_some_and(|thread| thread.is_running);
        let serial = self.next_serial();
        let sink = &mut self.queues[id.queue as usize].sinks[sink];
        let is_empty = sink.relays.iter().all(|relay| relay.records.is_empty());
        let relay = |room, is_open| Relay { serial, room, records: [].into(), is_open };
        match *action {
            Action::Open | Action::Start(_) => sink.relays.iter_mut().for_each(|relay| relay.is_open = true),
            Action::Prepare { .. } => sink.prepared = sink.wanted,
            Action::Renew => {
                require(is_at_rest && !is_drained, "a buffer changes only while its queue rests")?;
                require(is_empty, "a file is deleted only when it is empty")?;
                sink.relays = sink.prepared.take().map(|room| relay(room, false)).into_iter().collect();
                self.failures.remove(&id);
            }
            Action::Spill { is_retry } => {
                require(is_at_rest, "a buffer changes only while its queue rests")?;
                sink.relays.push_back(relay(if is_retry || self.random.bool() { AMPLE } else { SCANT }, true));
            }
            Action::Close { may_delete, .. } => {
                require(!is_filled, "a buffer that is being filled stays open")?;
                require(is_empty || !may_delete, "a file is deleted only when it is empty")?;
                sink.relays.retain(|_| !may_delete);
                sink.relays.iter_mut().for_each(|relay| relay.is_open = false);
                (sink.wanted, sink.prepared) = (None, None);
            }
            _ => {}
        }
        Ok(())
    }
}
