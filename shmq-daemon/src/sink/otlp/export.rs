//! Sending records to a collector, and deciding which of them to give up.
//!
//! A refusal, such as 400, may be about one record or about every request. A refused request is
//! halved until one record is refused alone, which makes that record a *suspect*. It is given up
//! only if the collector then takes another request, the *witness*, and refuses the suspect again.
//!
//! The next record is the witness if the collector has just shown that it takes some records and
//! refuses others. At other times a refusal is more likely an outage, at whose end the next record
//! would overtake the suspect. Then, and if there is no next record, a probe is the witness.

use std::time::{Duration, Instant};

use super::answer::{Answer, Verdict};
use super::encode::Encoder;
use super::schema::PartialSuccess;
use super::server_errors::ServerErrors;
use crate::sink::event::Event;
use crate::sink::http::{Client, SetUpPause, explain, is_hang_up, quote};
use crate::sink::warnings::Warnings;
use crate::sink::{Failure, Receipt, Sink};
use crate::transform::Events;

const MAX_EVENTS: usize = 4096;
/// How many records after a suspect are tried as its witness. It doubles while all are refused.
const FIRST_REACH: usize = 8;
const LONGEST_REACH: usize = 128;
/// How long that may take before a probe is sent instead.
const GATHER_TIME: Duration = Duration::from_secs(2);

/// An answer that is, or may be, about the records of the request.
enum Reply {
    Taken(PartialSuccess),
    /// It holds the collector's words.
    Refused(String),
    /// Server errors have lasted for an hour. It holds the collector's words.
    Hopeless(String),
}

/// A record that the collector has taken before the suspects in front of it were settled.
struct TakenAhead {
    /// Its place among the entries that are not settled.
    index: usize,
    partial: PartialSuccess,
}

pub struct Otlp {
    collector: Client,
    encoder: Encoder,
    has_ids: bool,
    /// How many events a request may hold. It halves when one is refused, and grows back slowly.
    events_per_request: usize,
    /// How many of the coming events were in the last refused request that had several.
    in_doubt: usize,
    /// How many records after a suspect may be tried as its witness.
    reach: usize,
    taken_ahead: Option<TakenAhead>,
    server_errors: ServerErrors,
    /// Whether the last call delivered nothing.
    was_fruitless: bool,
    set_up_pause: SetUpPause,
    warnings: Warnings,
    clock: Box<dyn Fn() -> Instant + Send>,
}

impl Otlp {
    pub fn new(collector: Client, encoder: Encoder, has_ids: bool, subject: String) -> Self {
        Self {
            collector,
            encoder,
            has_ids,
            events_per_request: MAX_EVENTS,
            in_doubt: 0,
            reach: 0,
            taken_ahead: None,
            server_errors: ServerErrors::default(),
            was_fruitless: false,
            set_up_pause: SetUpPause::default(),
            warnings: Warnings::new(subject),
            clock: Box::new(Instant::now),
        }
    }

    /// Sends `events` in one request.
    fn offer(&mut self, events: &[Event<'_>]) -> Result<Reply, Failure> {
        let answer = Answer::to(&self.encoder.encode(events), &self.collector).map_err(|error| {
            if is_hang_up(&error) {
                self.events_per_request = events.len().div_ceil(2);
            }
            self.server_errors.pause();
            explain(error)
        })?;
        let verdict = answer.verdict();
        match verdict {
            Verdict::ServerError if self.server_errors.have_lasted_too_long((self.clock)()) => {
                return Ok(Reply::Hopeless(answer.describe()));
            }
            Verdict::ServerError => {}
            Verdict::Taken(_) => self.server_errors = ServerErrors::default(),
            _ => self.server_errors.pause(),
        }
        match verdict {
            Verdict::Taken(partial) => Ok(Reply::Taken(partial)),
            Verdict::Refused => Ok(Reply::Refused(answer.describe())),
            verdict => Err(self.failure_of(&answer, verdict)),
        }
    }

    fn failure_of(&mut self, answer: &Answer, verdict: Verdict) -> Failure {
        let remedy = match verdict {
            Verdict::Unavailable | Verdict::ServerError => {
                return Failure { retry_after: answer.retry_after(), ..Failure::new(answer.describe()) };
            }
            Verdict::Misconfigured(remedy) => remedy.to_owned(),
            Verdict::Refused => "; it refuses a probe too, so check `endpoint` and the collector".to_owned(),
            Verdict::Taken(partial) => {
                let cause = format!("the collector rejects all records{}", quote(partial.error_message.as_bytes()));
                return self.set_up_pause.failure(cause, answer.retry_after());
            }
        };
        self.set_up_pause.failure(answer.describe() + &remedy, answer.retry_after())
    }

    /// Fails unless the collector takes a record with which nothing is wrong.
    fn probe(&mut self) -> Result<(), Failure> {
        let answer = Answer::to(&self.encoder.probe(), &self.collector).map_err(explain)?;
        match answer.verdict() {
            Verdict::Taken(partial) if partial.rejected_log_records <= 0 => {
                self.set_up_pause = SetUpPause::default();
                Ok(())
            }
            verdict => {
                // What a partial success rejects is never sent again, so the next try risks as little as it can.
                if matches!(verdict, Verdict::Taken(_)) {
                    self.events_per_request = 1;
                }
                Err(self.failure_of(&answer, verdict))
            }
        }
    }

    /// Settles the `sent` events of a request that the collector has taken.
    fn settle(&mut self, sent: usize, partial: &PartialSuccess, receipt: &mut Receipt) {
        let rejected = partial.rejected_log_records.clamp(0, sent as i64) as usize;
        let reason = quote(partial.error_message.as_bytes());
        receipt.accept(sent - rejected);
        if rejected != 0 {
            receipt.reject(rejected, format_args!("the collector took only part of a request{reason}"));
        } else if !reason.is_empty() {
            self.warnings.warn(format_args!("the collector took the records, and warns{reason}"));
        }
        if rejected < sent {
            self.set_up_pause = SetUpPause::default();
        }
        self.events_per_request = MAX_EVENTS.min(self.events_per_request + self.events_per_request / 8 + 1);
    }

    /// Settles the first of `entries` at least, or fails.
    fn export<'a>(
        &mut self,
        entries: impl Iterator<Item = Event<'a>> + Clone,
        receipt: &mut Receipt,
    ) -> Result<(), Failure> {
        if let Some(ahead) = self.taken_ahead.take_if(|ahead| ahead.index == 0) {
            self.settle(1, &ahead.partial, receipt);
            return Ok(());
        }
        let entries = entries.take(self.taken_ahead.as_ref().map_or(usize::MAX, |ahead| ahead.index));
        let mut events: Vec<_> = entries.clone().take(self.events_per_request).collect();
        loop {
            match self.offer(&events)? {
                Reply::Refused(_) if events.len() > 1 => {
                    self.in_doubt = events.len();
                    self.events_per_request = events.len() / 2;
                    events.truncate(self.events_per_request);
                }
                Reply::Refused(_) => {
                    let events: Vec<_> = entries.take(1 + self.reach).collect();
                    return self.try_suspects(&events, receipt);
                }
                Reply::Hopeless(words) => return Err(give_up_hope(events.len(), words, receipt)),
                Reply::Taken(partial) => {
                    self.reach = if self.in_doubt > 0 { FIRST_REACH } else { 0 };
                    self.in_doubt = self.in_doubt.saturating_sub(events.len());
                    self.settle(events.len(), &partial, receipt);
                    let is_all_rejected = receipt.rejected == receipt.settled;
                    // The pause after a probe that fails keeps the backlog from being rejected at full speed.
                    return if is_all_rejected && self.was_fruitless { self.probe() } else { Ok(()) };
                }
            }
        }
    }

    /// Settles the first of `events`, which is a suspect, and those after it that are suspects too.
    fn try_suspects(&mut self, events: &[Event<'_>], receipt: &mut Receipt) -> Result<(), Failure> {
        // If this fails, the next call has no evidence that the collector takes anything.
        let reach = std::mem::take(&mut self.reach);
        self.in_doubt = 0;
        let suspects = self.find_witness(events)?;
        for suspect in events[..suspects].chunks(1) {
            match self.offer(suspect)? {
                Reply::Refused(words) => receipt.reject(1, words),
                Reply::Taken(partial) => self.settle(1, &partial, receipt),
                Reply::Hopeless(words) => return Err(give_up_hope(1, words, receipt)),
            }
        }
        match self.taken_ahead.take_if(|ahead| ahead.index == suspects) {
            Some(witness) => {
                self.settle(1, &witness.partial, receipt);
                self.reach = FIRST_REACH;
            }
            None if receipt.rejected == suspects => {
                self.reach = (2 * reach).clamp(FIRST_REACH, LONGEST_REACH);
                self.events_per_request = 1;
            }
            None => {}
        }
        Ok(())
    }

    /// Has the collector take one of `events` after the first, or else a probe. Tells how many
    /// suspects there are before that.
    fn find_witness(&mut self, events: &[Event<'_>]) -> Result<usize, Failure> {
        let start = Instant::now();
        let mut suspects = 1;
        while suspects < events.len() && self.taken_ahead.is_none() && start.elapsed() < GATHER_TIME {
            match self.offer(&events[suspects..=suspects])? {
                Reply::Refused(_) => suspects += 1,
                Reply::Hopeless(words) => return Err(Failure::new(words)),
                Reply::Taken(partial) => {
                    let is_witness = partial.rejected_log_records <= 0;
                    self.taken_ahead = Some(TakenAhead { index: suspects, partial });
                    if is_witness {
                        return Ok(suspects);
                    }
                }
            }
        }
        self.probe().map(|()| suspects)
    }
}

/// Rejects the `sent` events of a request that has met server errors for too long.
fn give_up_hope(sent: usize, words: String, receipt: &mut Receipt) -> Failure {
    receipt.reject(sent, format_args!("for an hour, {words}"));
    Failure::new(words)
}

impl Sink for Otlp {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let outcome = if self.has_ids {
            self.export(entries.with_ids().map(|(entry, id)| Event { id: Some(id), ..Event::of(entry) }), receipt)
        } else {
            self.export(entries.map(Event::of), receipt)
        };
        if let Some(ahead) = &mut self.taken_ahead {
            ahead.index -= receipt.settled;
        }
        let is_fruitless = receipt.rejected == receipt.settled;
        let was_fruitless = std::mem::replace(&mut self.was_fruitless, is_fruitless);
        outcome?;
        if is_fruitless && was_fruitless {
            return Err(Failure::new(format_args!("the collector takes no records; {}", receipt.reason)));
        }
        Ok(())
    }

    fn give_up(&mut self) {
        self.taken_ahead = None;
        self.in_doubt = 0;
    }
}

#[cfg(test)]
mod tests;
