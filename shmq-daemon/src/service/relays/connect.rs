//! Putting relays between a queue and those of its sinks that have one.

use std::sync::Arc;

use shmq_core::{Inspector, Queue};

use super::opener::Opener;
use super::relay::Relay;
use super::set::{Postponed, Relays};
use crate::config::SinkConfig;
use crate::delivery::{Meter, SinkFeed, publish_meters, sink_id, subject};
use crate::relay::{Inlet, OpenRelay, RelayPaths, WhenFull};
use crate::service::prepared_queue::PreparedQueue;
use crate::service::served_queue::{HeldQueue, RelayClaim};

/// The relay that a sink is to have.
enum Choice {
    /// The one that it has, by its index.
    Keep(usize),
    New(Box<OpenRelay>),
    /// The queue feeds the sink itself.
    Direct,
}

/// A relay that holds records for a sink which its queue no longer has.
struct Orphan {
    meter: Arc<Meter>,
    pending: u64,
}

fn when_full(relay: &Relay, sink: &SinkConfig, is_only_sink: bool) -> WhenFull {
    if !sink.is_best_effort && !relay.is_stand_in_for(sink) {
        WhenFull::Wait
    } else if is_only_sink {
        WhenFull::MissOnceStuck
    } else {
        WhenFull::Miss
    }
}

impl Relays {
    /// Takes `feeds`, which has the real sinks, and returns what the queue is to feed: for a sink with a
    /// relay, that relay's inlet. It publishes the sinks' meters and then `history_meters` in the queue's file.
    ///
    /// Relays are replaced only if the queue `is_alone` in filling them, without a removed file of its name.
    pub fn connect(
        &mut self,
        prepared: &PreparedQueue,
        held: &HeldQueue,
        feeds: Vec<SinkFeed>,
        history_meters: Vec<Arc<Meter>>,
        is_alone: bool,
    ) -> Result<(Vec<SinkFeed>, Vec<RelayClaim>), String> {
        let HeldQueue { queue, consumer, .. } = held;
        let name = &prepared.config.name;
        let sinks = &prepared.config.sinks;
        let paths = RelayPaths::new(name, queue, prepared.state_dir.as_deref());
        let mut connected = Vec::new();
        let mut claims = Vec::new();
        let mut meters = Vec::new();
        let mut files = Vec::new();
        self.postponed.retain(|postponed| postponed.source != prepared.path);
        for (sink, mut feed) in sinks.iter().zip(feeds) {
            let sink_name = sink.settings.name();
            let current = self.index_of(prepared, &sink_name);
            let meter = current.map_or_else(|| Meter::new(&sink_name), |index| Arc::clone(&self.all[index].file.meter));
            meters.push(Arc::clone(&meter));
            let opener = Opener { sink, paths: &paths, subject: subject(name, &sink_name), meter };
            let is_mid_write = feed.saved_position(consumer).is_some_and(|position| !Inlet::owns(position));
            if is_mid_write && current.is_none() && sink.wants_relay() {
                connected.push(self.postpone(prepared, opener, feed));
                continue;
            }
            let index = match self.choose(current, &opener, is_alone)? {
                Choice::Keep(index) => index,
                Choice::New(opened) => {
                    self.all.push(Relay::new(prepared, sink_name, *opened, feed));
                    self.all.len() - 1
                }
                Choice::Direct => {
                    feed.inherit_meter(opener.meter);
                    connected.push(if sink.wants_relay() { feed.missing_on_failure() } else { feed });
                    continue;
                }
            };
            let relay = &mut self.all[index];
            relay.plan_replacement(sink, &paths, &mut self.notices);
            relay.file.meter.set_relay(relay.file.queue.path(), false);
            let inlet = Inlet::new(&relay.file, &sink.filter, when_full(relay, sink, sinks.len() == 1));
            connected.push(SinkFeed::new(name, sink, Box::new(inlet)));
            claims.push(relay.claim());
            files.push(Arc::clone(&relay.file));
        }
        // A file that has been removed goes on filling the relays, but their meters are in its successor.
        if queue.is_at_path() {
            let orphans = self.find_orphans(prepared, &paths);
            meters.extend(history_meters);
            meters.extend(orphans.iter().map(|orphan| Arc::clone(&orphan.meter)));
            publish_meters(name, queue, &meters)?;
            for file in files {
                file.show_backlog();
            }
            for Orphan { meter, pending } in orphans {
                meter.set_relayed(|| Some(pending));
            }
        }
        Ok((connected, claims))
    }

    /// Has the queue feed a sink itself for now. Only the queue's batch can tell how far the interrupted write got.
    fn postpone(&mut self, source: &PreparedQueue, opener: Opener<'_>, mut feed: SinkFeed) -> SinkFeed {
        let Opener { sink, subject, meter, .. } = opener;
        self.notices.warn(format!("{subject} gets its relay once its interrupted write is finished"));
        feed.inherit_meter(Arc::clone(&meter));
        self.postponed.push(Postponed { source: source.path.clone(), meter, is_best_effort: sink.is_best_effort });
        if sink.is_best_effort { feed.missing_on_failure() } else { feed }
    }

    fn index_of(&self, source: &PreparedQueue, sink_name: &str) -> Option<usize> {
        self.all
            .iter()
            .position(|relay| relay.source == source.path && relay.sink_name == sink_name && !relay.is_retired)
    }

    /// Keeps or retires the sink's `current` relay, and opens or creates another if one is needed.
    fn choose(&mut self, current: Option<usize>, opener: &Opener<'_>, is_alone: bool) -> Result<Choice, String> {
        let mut successor = None;
        if let Some(index) = current {
            let relay = &mut self.all[index];
            // A relay that cannot be read has no count, and is replaced in any case.
            if let Some(pending) = relay.file.pending() {
                if pending > 0 || !is_alone || relay.is_as_configured(opener.sink, opener.paths) {
                    return Ok(Choice::Keep(index));
                }
                // A sound stand-in is given up only once the spool itself is there.
                if relay.is_stand_in_for(opener.sink) && relay.file.queue.is_at_path() {
                    successor = opener.create_spool(&mut self.notices);
                    if successor.is_none() {
                        return Ok(Choice::Keep(index));
                    }
                }
            }
            relay.retire();
        } else {
            successor = opener.open_existing()?;
        }
        let successor = successor.or_else(|| opener.create(&mut self.notices));
        Ok(successor.map_or(Choice::Direct, |opened| Choice::New(Box::new(opened))))
    }

    /// Looks for relays of sinks that the queue no longer has. Those that are closed and empty are removed.
    fn find_orphans(&mut self, prepared: &PreparedQueue, paths: &RelayPaths) -> Vec<Orphan> {
        let configured: Vec<_> = prepared.config.sinks.iter().map(|sink| sink_id(&sink.settings.name())).collect();
        let mut orphans = Vec::new();
        for (path, id) in paths.all().into_iter().filter(|(_, id)| !configured.contains(id)) {
            let open = self.all.iter().find(|relay| relay.file.queue.path() == path);
            if open.is_none() && Queue::remove(&path).is_ok() {
                continue;
            }
            let pending = Inspector::open(&path).and_then(|relay| relay.status()).map_or(0, |status| status.pending);
            let meter = match open {
                Some(relay) => Arc::clone(&relay.file.meter),
                None => {
                    self.notices.warn_of_orphan(&path, pending);
                    Meter::of_unknown(id)
                }
            };
            meter.set_relay(&path, true);
            orphans.push(Orphan { meter, pending });
        }
        orphans
    }
}
