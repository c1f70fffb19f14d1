//! Sending records to a collector, one request a call.

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;
use ureq::Agent;
use ureq::http::{HeaderName, HeaderValue, Uri, header};

use super::answer::{Answer, Verdict, quote};
use super::encode::Encoder;
use super::schema::PartialSuccess;
use crate::sink::event::Event;
use crate::sink::{Failure, Receipt, Sink, datagram, tls};
use crate::transform::Events;

const MAX_EVENTS: usize = 4096;
/// The pause after an answer that faults the set-up doubles from the first to the longest.
const FIRST_SET_UP_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SET_UP_PAUSE: Duration = Duration::from_secs(30);
/// A collector may warn in every answer. One warning is passed on in this time.
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Where requests go, and how.
pub struct Collector {
    pub agent: Agent,
    pub endpoint: Uri,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub is_gzip: bool,
}

impl Collector {
    fn post(&self, mut body: Vec<u8>) -> Result<Answer, ureq::Error> {
        let mut request = self.agent.post(&self.endpoint).content_type("application/x-protobuf");
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if self.is_gzip {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            gzip.write_all(&body)?;
            body = gzip.finish()?;
            request = request.header(header::CONTENT_ENCODING, "gzip");
        }
        request.send(&body).map(Answer::read)
    }
}

pub struct Otlp {
    collector: Collector,
    encoder: Encoder,
    /// The queue and the sink, for messages.
    subject: String,
    /// How many events a request may hold. It halves when one is too large, and grows back slowly.
    events_per_request: usize,
    set_up_pause: Duration,
    warned_at: Option<Instant>,
}

impl Otlp {
    pub fn new(collector: Collector, encoder: Encoder, subject: String) -> Self {
        Self {
            collector,
            encoder,
            subject,
            events_per_request: MAX_EVENTS,
            set_up_pause: FIRST_SET_UP_PAUSE,
            warned_at: None,
        }
    }

    fn post(&mut self, events: &[Event<'_>]) -> Result<Answer, Failure> {
        let outcome = self.collector.post(self.encoder.encode(events).encode_to_vec());
        // A server that finds a request too large may hang up before its answer can be read.
        if matches!(&outcome, Err(ureq::Error::Io(error)) if is_hang_up(error)) {
            self.events_per_request = events.len().div_ceil(2);
        }
        outcome.map_err(explain)
    }

    /// Settles the `sent` events of a request that the collector has taken.
    fn settle(&mut self, sent: usize, partial: &PartialSuccess, receipt: &mut Receipt) {
        let rejected = partial.rejected_log_records.clamp(0, sent as i64) as usize;
        let reason = quote(partial.error_message.as_bytes());
        receipt.accept(sent - rejected);
        if rejected != 0 {
            receipt.reject(rejected, format_args!("the collector took only part of a request{reason}"));
        } else if !reason.is_empty() && self.warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            tracing::warn!("{}: the collector took the records, and warns{reason}", self.subject);
            self.warned_at = Some(Instant::now());
        }
        self.events_per_request = MAX_EVENTS.min(self.events_per_request + self.events_per_request / 8 + 1);
        self.set_up_pause = FIRST_SET_UP_PAUSE;
    }
}

impl Sink for Otlp {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let mut events: Vec<_> = entries.take(self.events_per_request).map(Event::of).collect();
        loop {
            let answer = self.post(&events)?;
            match answer.verdict() {
                Verdict::TooLarge if events.len() > 1 => {
                    self.events_per_request = events.len() / 2;
                    events.truncate(self.events_per_request);
                    continue;
                }
                Verdict::TooLarge => receipt.reject(1, answer.describe()),
                Verdict::Taken(partial) => self.settle(events.len(), &partial, receipt),
                Verdict::Refused(note) => receipt.reject(events.len(), answer.describe() + note),
                Verdict::Unavailable => {
                    return Err(Failure { retry_after: answer.retry_after, ..Failure::new(answer.describe()) });
                }
                Verdict::Misconfigured(remedy) => {
                    let retry_after = answer.retry_after.max(Some(self.set_up_pause));
                    self.set_up_pause = LONGEST_SET_UP_PAUSE.min(self.set_up_pause * 2);
                    return Err(Failure { retry_after, ..Failure::new(answer.describe() + remedy) });
                }
            }
            return Ok(());
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

fn explain(error: ureq::Error) -> Failure {
    match error {
        ureq::Error::Timeout(_) => Failure::new("the collector did not answer within `timeout`"),
        ureq::Error::Io(error) => tls::explain(&error).unwrap_or_else(|| datagram::explain(&error)),
        error => Failure::new(error),
    }
}
