//! One request to a collector, and what its answer means.

use std::io::{Read, Write};
use std::time::{Duration, SystemTime};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;
use shmq_program::escape::Escaped;
use ureq::Agent;
use ureq::http::{HeaderName, HeaderValue, StatusCode, Uri, header};

use super::encode::Encoder;
use super::schema::{Response, Status};
use crate::sink::event::{Event, start_of};
use crate::sink::{Failure, Receipt, Selection, Sink};

const MAX_EVENTS: usize = 4096;
const MAX_ANSWER: u64 = 64 << 10;
/// A wrong Retry-After must not stop the sink for days.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

pub struct Otlp {
    agent: Agent,
    endpoint: Uri,
    headers: Vec<(HeaderName, HeaderValue)>,
    is_gzip: bool,
    encoder: Encoder,
    /// How many events a request may hold. It halves when one is too large, and grows back slowly.
    most: usize,
}

struct Answer {
    status: StatusCode,
    retry_after: Option<Duration>,
    body: Vec<u8>,
}

impl Otlp {
    pub fn new(
        agent: Agent,
        endpoint: Uri,
        headers: Vec<(HeaderName, HeaderValue)>,
        is_gzip: bool,
        encoder: Encoder,
    ) -> Self {
        Self { agent, endpoint, headers, is_gzip, encoder, most: MAX_EVENTS }
    }

    fn post(&self, events: &[Event<'_>]) -> Result<Answer, Failure> {
        let mut body = self.encoder.encode(events).encode_to_vec();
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
        let mut response = request.send(&body).map_err(explain)?;
        let retry_after = response.headers().get(header::RETRY_AFTER).and_then(pause);
        let mut body = Vec::new();
        // The status settles the matter, even if the rest breaks off.
        let _ = response.body_mut().as_reader().take(MAX_ANSWER).read_to_end(&mut body);
        Ok(Answer { status: response.status(), retry_after, body })
    }
}

impl Sink for Otlp {
    fn send(&mut self, entries: Selection<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let mut events: Vec<_> = entries.take(self.most).map(Event::of).collect();
        let mut answer = self.post(&events)?;
        while answer.status == StatusCode::PAYLOAD_TOO_LARGE && events.len() > 1 {
            self.most = events.len() / 2;
            events.truncate(self.most);
            answer = self.post(&events)?;
        }
        match answer.status.as_u16() {
            200..300 => {
                let partial = Response::decode(&*answer.body).unwrap_or_default().partial_success;
                let rejected = partial.rejected_log_records.clamp(0, events.len() as i64) as usize;
                receipt.accept(events.len() - rejected);
                if rejected != 0 {
                    let reason = quote(partial.error_message.as_bytes());
                    receipt.reject(rejected, format_args!("the collector took only part of a request{reason}"));
                }
                self.most = MAX_EVENTS.min(self.most + self.most / 8 + 1);
            }
            429 | 502..=504 => {
                return Err(Failure { retry_after: answer.retry_after, ..Failure::new(answer.describe()) });
            }
            _ => receipt.reject(events.len(), answer.describe()),
        }
        Ok(())
    }
}

impl Answer {
    fn describe(&self) -> String {
        let status = Status::decode(&*self.body).ok().filter(|status| !status.message.is_empty());
        let reason = quote(status.as_ref().map_or(&self.body, |status| status.message.as_bytes()));
        let hint = match self.status.as_u16() {
            401 | 403 => "; check `headers`",
            300..=399 | 404 | 405 => "; check `endpoint`",
            _ => "",
        };
        format!("the collector answered {}{reason}{hint}", self.status)
    }
}

/// The start of what a collector said, safe for one line.
fn quote(text: &[u8]) -> String {
    let text = start_of(text.trim_ascii(), 200);
    if text.is_empty() { String::new() } else { format!(": {}", Escaped(text)) }
}

/// Retry-After is seconds or a date.
fn pause(value: &HeaderValue) -> Option<Duration> {
    let text = value.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    let pause = text.parse().ok().map(Duration::from_secs).or_else(until_date)?;
    (!pause.is_zero()).then_some(pause.min(MAX_PAUSE))
}

fn explain(error: ureq::Error) -> Failure {
    match error {
        ureq::Error::Timeout(_) => Failure::new("the collector did not answer within `timeout`"),
        ureq::Error::Io(error) => crate::sink::datagram::explain(&error),
        error => Failure::new(error),
    }
}
