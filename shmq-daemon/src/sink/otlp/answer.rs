//! A collector's answer, and what it means for the records of the request.

use std::io::Read;
use std::time::{Duration, SystemTime};

use flate2::read::GzDecoder;
use prost::Message;
use serde_json::Value as Json;
use shmq_text::escape::Escaped;
use shmq_text::utf8::start_of;
use ureq::Body;
use ureq::http::{self, StatusCode, header};

use super::schema::{PartialSuccess, Response, Status};

const MAX_BODY: usize = 4 << 20;

const CHECK_ENDPOINT: &str = "; check `endpoint`";
const CHECK_HEADERS: &str = "; check `headers`";

/// What Go's and nginx's servers say with a 400 that is not about the records, and the way out.
const SET_UP_PHRASES: [(&str, &str); 6] = [
    ("http request to an https server", "; begin `endpoint` with https://"),
    ("http request was sent to https port", "; begin `endpoint` with https://"),
    ("no required ssl certificate", "; set `cert_file` and `key_file`"),
    ("ssl certificate error", "; check `cert_file`"),
    ("header or cookie too large", CHECK_HEADERS),
    ("unsupported content-encoding", "; check `compression`"),
];

pub enum Verdict {
    /// The collector has the records, but for those that it says it has rejected.
    Taken(PartialSuccess),
    /// A smaller request may pass.
    TooLarge,
    /// The collector cannot take records just now.
    Unavailable,
    /// No request will pass until somebody mends the set-up. It holds the way out.
    Misconfigured(&'static str),
    /// These records must not be sent again. It holds the end of the message.
    Refused(&'static str),
}

pub struct Answer {
    status: StatusCode,
    pub retry_after: Option<Duration>,
    is_protobuf: bool,
    /// One byte more than `MAX_BODY` at most.
    body: Vec<u8>,
    /// Whether the body ended before its stated length.
    is_cut_short: bool,
}

impl Answer {
    pub fn read(mut response: http::Response<Body>) -> Self {
        let text_of = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let retry_after = parse_retry_after(text_of(header::RETRY_AFTER));
        let is_protobuf = text_of(header::CONTENT_TYPE).to_ascii_lowercase().contains("protobuf");
        let is_gzip = text_of(header::CONTENT_ENCODING).eq_ignore_ascii_case("gzip");
        let has_length = response.body().content_length().is_some();

        let limit = MAX_BODY as u64 + 1;
        let mut body = Vec::new();
        let is_cut_short = response.body_mut().as_reader().take(limit).read_to_end(&mut body).is_err() && has_length;
        let mut unpacked = Vec::new();
        if is_gzip && GzDecoder::new(&*body).take(limit).read_to_end(&mut unpacked).is_ok() {
            body = unpacked;
        }
        Self { status: response.status(), retry_after, is_protobuf, body, is_cut_short }
    }

    pub fn verdict(&self) -> Verdict {
        match self.status.as_u16() {
            200..300 => self.verdict_of_success(),
            400 => self.verdict_of_bad_request(),
            413 => Verdict::TooLarge,
            408 | 429 | 502..=504 => Verdict::Unavailable,
            401..=403 | 407 | 431 | 511 => Verdict::Misconfigured(CHECK_HEADERS),
            300..400 | 404..=406 | 410 | 414 | 421 | 426 | 501 | 505 => Verdict::Misconfigured(CHECK_ENDPOINT),
            415 => Verdict::Misconfigured("; check `endpoint` and `compression`"),
            _ => Verdict::Refused(""),
        }
    }

    fn verdict_of_success(&self) -> Verdict {
        if self.is_cut_short {
            return Verdict::Unavailable;
        }
        if self.body.len() > MAX_BODY && self.is_protobuf {
            return Verdict::Refused("; the answer exceeds 4 MiB, so what the collector kept is unknown");
        }
        let not_otlp = Verdict::Misconfigured("; that is not an OTLP answer, so check `endpoint` and `headers`");
        self.partial_success().map_or(not_otlp, Verdict::Taken)
    }

    fn verdict_of_bad_request(&self) -> Verdict {
        let said = String::from_utf8_lossy(start_of(&self.body, 4096)).to_ascii_lowercase();
        // The OpenTelemetry Collector says this with 400, not with 413.
        if said.contains("request body too large") {
            return Verdict::TooLarge;
        }
        let known = SET_UP_PHRASES.iter().find(|(phrase, _)| said.contains(phrase));
        known.map_or(Verdict::Refused(""), |(_, remedy)| Verdict::Misconfigured(remedy))
    }

    /// The body as an export response, if it is one.
    fn partial_success(&self) -> Option<PartialSuccess> {
        /// The tag of `partial_success`. Short text can pass for protobuf, but seldom begins so.
        const FIRST_BYTE: u8 = 0x0a;
        if self.body.trim_ascii().is_empty() {
            return Some(PartialSuccess::default());
        }
        let response = Response::decode(&*self.body).ok().filter(|_| self.is_protobuf || self.body[0] == FIRST_BYTE);
        response.map(|response| response.partial_success).or_else(|| partial_success_in_json(&self.body))
    }

    /// The status, and the start of what came with it.
    pub fn describe(&self) -> String {
        if self.is_cut_short {
            return format!("the collector answered {} and broke off", self.status);
        }
        let status = Status::decode(&*self.body).ok().filter(|status| !status.message.is_empty());
        let reason = quote(status.as_ref().map_or(&self.body, |status| status.message.as_bytes()));
        format!("the collector answered {}{reason}", self.status)
    }
}

/// An export response in OTLP's JSON, with which some collectors answer any request.
fn partial_success_in_json(body: &[u8]) -> Option<PartialSuccess> {
    let response: serde_json::Map<String, Json> = serde_json::from_slice(body).ok()?;
    let Some(partial) = response.get("partialSuccess") else {
        return response.is_empty().then(PartialSuccess::default);
    };
    // A 64-bit integer may be a number or a string there.
    let rejected = &partial["rejectedLogRecords"];
    Some(PartialSuccess {
        rejected_log_records: rejected.as_i64().or_else(|| rejected.as_str()?.parse().ok()).unwrap_or(0),
        error_message: partial["errorMessage"].as_str().unwrap_or_default().into(),
    })
}

/// The start of what a collector said, after a colon and safe for one line.
pub fn quote(text: &[u8]) -> String {
    let text = start_of(text.trim_ascii(), 200);
    if text.is_empty() { String::new() } else { format!(": {}", Escaped(text)) }
}

/// Retry-After is seconds or a date.
fn parse_retry_after(text: &str) -> Option<Duration> {
    let text = text.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    let pause = text.parse().ok().map(Duration::from_secs).or_else(until_date)?;
    (!pause.is_zero()).then_some(pause)
}
