//! The tasks' threads, each of which takes one small step at a time, as late as chance has it.

use std::time::Duration;

use super::world::{Health, Record, SINKS, Sink, World};
use super::{Verdict, require};
use crate::supervisor::decide::{Action, News, Part, Route, Routes, TaskId, Time};
use crate::task::{Ending, Facts};

const SLOW_CALL: Duration = Duration::from_millis(2500);

#[derive(Clone, Default)]
pub struct Thread {
    pub is_running: bool,
    pub routes: Routes,
    /// The serial number of the relay that it fills for each sink.
    relays: [u32; SINKS],
    pub facts: Facts,
    pauses: bool,
    drains: bool,
    /// It drains the records with lower numbers.
    pub mark: Option<u32>,
    pub is_interrupted: bool,
    /// It is in a call of a sink that does not return.
    is_in_call: bool,
}

/// What came of offering a sink a record.
#[derive(PartialEq)]
enum Call {
    Taken,
    Failed,
    Hangs,
}

impl Sink {
    fn call(&mut self, record: Record, is_interrupted: bool, now: Time) -> Result<Call, String> {
        match self.health {
            Health::Good => self.has_failed = false,
            Health::Slow if now >= self.taken_at + SLOW_CALL => self.has_failed = false,
            Health::Hanging | Health::Slow if !is_interrupted => return Ok(Call::Hangs),
            _ => self.has_failed = true,
        }
        if self.has_failed {
            return Ok(Call::Failed);
        }
        let last = self.delivered.iter().rfind(|(file, _)| *file == record.0);
        require(last.is_none_or(|&last| last < record), "each sink gets a file's records once and in order")?;
        self.delivered.push(record);
        self.taken_at = now;
        Ok(Call::Taken)
    }
}

impl Thread {
    pub fn new(routes: Routes, relays: [u32; SINKS], progress: u64) -> Self {
        Self { is_running: true, routes, relays, facts: Facts { progress, ..Facts::default() }, ..Self::default() }
    }

    pub fn hear(&mut self, action: &Action) {
        self.drains |= *action == Action::Drain;
        self.facts.is_failing &= *action != Action::Drain;
        self.pauses |= *action != Action::Drain;
        self.is_interrupted |= *action == Action::Interrupt;
    }
}

impl World {
    /// Each thread takes a step with a chance of this many in 100.
    pub fn step_threads(&mut self, chance: u32) -> Verdict {
        let running: Vec<_> = self.threads.iter().filter(|(_, thread)| thread.is_running).map(|(&id, _)| id).collect();
        for id in running {
            if self.random.u32(..100) >= chance {
                continue;
            }
            let mut thread = self.threads[&id].clone();
            let queue = id.queue as usize;
            let ending = match id.part {
                Part::Dump(_) if self.random.u32(..100) < self.fault_rate => {
                    self.failures.insert(id);
                    Some(Ending::Failed("a fault".into()))
                }
                Part::Dump(_) => {
                    self.queues[queue].dumps = 0;
                    Some(Ending::Drained)
                }
                _ if thread.pauses && !thread.is_in_call => Some(Ending::Paused),
                Part::Input(_) => {
                    self.read_input(queue);
                    None
                }
                Part::Queue(number) => self.drain_queue(queue, number, &mut thread)?,
                Part::Buffer(sink) => self.drain_buffer(queue, sink as usize, &mut thread)?,
            };
            self.threads.insert(id, thread);
            ending.into_iter().for_each(|ending| self.end(id, ending));
        }
        Ok(())
    }

    pub fn end(&mut self, id: TaskId, ending: Ending) {
        self.threads.get_mut(&id).into_iter().for_each(|thread| thread.is_running = false);
        self.tell_of(id.queue as usize, id.part, News::Ended(ending));
    }

    pub fn read_input(&mut self, queue: usize) {
        (0..std::mem::take(&mut self.queues[queue].datagrams)).for_each(|_| self.append(queue));
    }

    fn drain_buffer(&mut self, queue: usize, sink: usize, thread: &mut Thread) -> Result<Option<Ending>, String> {
        let sink = &mut self.queues[queue].sinks[sink];
        if sink.relays.len() > 1 && sink.relays[0].records.is_empty() {
            sink.relays.pop_front();
            return Ok(Some(Ending::Exhausted));
        }
        let Some(&record) = sink.relays.front().ok_or("only a file is drained")?.records.front() else {
            (thread.is_in_call, thread.facts.is_failing) = (false, false);
            return Ok(thread.drains.then_some(Ending::Drained));
        };
        let call = sink.call(record, thread.is_interrupted, self.now)?;
        thread.is_in_call = call == Call::Hangs;
        thread.facts.is_failing = call == Call::Failed || thread.is_in_call && thread.facts.is_failing;
        if call == Call::Taken {
            sink.relays[0].records.pop_front();
            thread.facts.progress += 1;
        }
        Ok(None)
    }

    /// The batch is the file's first record.
    fn drain_queue(&mut self, queue: usize, number: u32, thread: &mut Thread) -> Result<Option<Ending>, String> {
        if thread.drains && thread.mark.is_none() {
            thread.mark = Some(self.next_serial());
        }
        let queue = &mut self.queues[queue];
        let is_old = queue.files.last_key_value().is_some_and(|(&last, _)| last != number);
        require(queue.files.range(..number).all(|(_, old)| old.pending.is_empty()), "an old file comes first")?;
        let file = queue.files.get_mut(&number).ok_or("only a file is drained")?;
        thread.is_in_call = false;
        let Some(&record) = file.pending.front().filter(|(_, number)| thread.mark.is_none_or(|mark| *number < mark))
        else {
            (thread.facts.is_failing, thread.facts.is_stuck) = (false, false);
            return Ok(if thread.drains { Some(Ending::Drained) } else { is_old.then_some(Ending::Exhausted) });
        };
        let mut is_held_up = false;
        for &(id, route) in thread.routes.iter().filter(|(id, _)| file.settled[*id as usize] == 0).collect::<Vec<_>>() {
            let (id, sink) = (id as usize, &mut queue.sinks[id as usize]);
            let call = match route {
                Route::Held => Call::Failed,
                Route::Direct => sink.call(record, thread.is_interrupted, self.now)?,
                Route::Buffered => {
                    let relay = sink.relays.iter_mut().find(|relay| relay.serial == thread.relays[id] && relay.is_open);
                    let relay = relay.ok_or("a buffer that is being filled is not deleted")?;
                    let has_it = file.mid_write.remove(&id) == Some(relay.serial);
                    let has_room = relay.records.len() < relay.room;
                    relay.records.extend((!has_it && has_room).then_some(record));
                    sink.owed -= usize::from(has_it);
                    if has_it || has_room { Call::Taken } else { Call::Failed }
                }
            };
            if call == Call::Hangs {
                thread.is_in_call = true;
                return Ok(None);
            }
            is_held_up |= call == Call::Failed;
            if call == Call::Taken {
                file.settled[id] = 1;
                sink.owed += 1;
                thread.facts.progress += 1;
            }
        }
        (thread.facts.is_failing, thread.facts.is_stuck) = (is_held_up, is_held_up);
        if !is_held_up {
            file.pending.pop_front();
            (file.settled, file.mid_write) = Default::default();
            thread.facts.progress += 1;
        }
        Ok(None)
    }

    /// What a kill leaves of a queue's thread that was filling a buffer.
    pub fn append_without_commit(&mut self, id: TaskId, thread: &Thread) {
        let (Part::Queue(number), true) = (id.part, thread.is_running) else { return };
        let queue = &mut self.queues[id.queue as usize];
        let Some(file) = queue.files.get_mut(&number).filter(|file| !file.pending.is_empty()) else { return };
        let is_due = |&&(sink, route): &&(u64, Route)| route == Route::Buffered && file.settled[sink as usize] == 0;
        let Some(sink) = thread.routes.iter().find(is_due).map(|(sink, _)| *sink as usize) else { return };
        if let (Some(relay), false) = (queue.sinks[sink].relays.back_mut(), file.mid_write.contains_key(&sink)) {
            relay.records.push_back(file.pending[0]);
            file.mid_write.insert(sink, relay.serial);
            queue.sinks[sink].owed += 1;
        }
    }
}
