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
use crate::sink::is_interrupted;

const MAX_BODY: usize = 4 << 20;
/// In protobuf, the tags of `partial_success` and of its `rejected_log_records`.
const PARTIAL_SUCCESS_TAG: u8 = 0x0a;
const REJECTED_TAG: u8 = 0x08;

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
    /// The request is too large or is not accepted. Another may pass, or none.
    Refused,
    /// The collector has failed, and does not say that this will pass.
    ServerError,
    /// The collector cannot take records just now.
    Unavailable,
    /// No request will pass until somebody mends the set-up. It holds the way out.
    Misconfigured(&'static str),
}

pub struct Answer {
    status: StatusCode,
    pub retry_after: Option<Duration>,
    is_protobuf: bool,
    /// One byte more than `MAX_BODY` at most.
    body: Vec<u8>,
    /// Whether the body ended before its stated length or its last chunk.
    is_cut_short: bool,
}

impl Answer {
    pub fn read(mut response: http::Response<Body>) -> Self {
        let text_of = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let retry_after = parse_retry_after(text_of(header::RETRY_AFTER));
        let is_protobuf = text_of(header::CONTENT_TYPE).to_ascii_lowercase().contains("protobuf");
        let is_gzip = text_of(header::CONTENT_ENCODING).eq_ignore_ascii_case("gzip");
        let has_stated_end =
            response.body().content_length().is_some() || response.headers().contains_key(header::TRANSFER_ENCODING);

        let limit = MAX_BODY as u64 + 1;
        let mut body = Vec::new();
        let has_failed = response.body_mut().as_reader().take(limit).read_to_end(&mut body).is_err();
        let is_cut_short = has_failed && (has_stated_end || is_interrupted());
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
            408 | 429 | 502..=504 => Verdict::Unavailable,
            401..=403 | 407 | 431 | 511 => Verdict::Misconfigured(CHECK_HEADERS),
            300..400 | 404..=406 | 410 | 414 | 421 | 426 | 501 | 505 => Verdict::Misconfigured(CHECK_ENDPOINT),
            415 => Verdict::Misconfigured("; check `endpoint` and `compression`"),
            _ if self.status.is_client_error() => Verdict::Refused,
            _ => Verdict::ServerError,
        }
    }

    fn verdict_of_success(&self) -> Verdict {
        if self.is_cut_short {
            return Verdict::Unavailable;
        }
        let not_otlp = Verdict::Misconfigured("; that is not an OTLP answer, so check `endpoint` and `headers`");
        self.partial_success().map_or(not_otlp, Verdict::Taken)
    }

    fn verdict_of_bad_request(&self) -> Verdict {
        let said = String::from_utf8_lossy(start_of(&self.body, 4096)).to_ascii_lowercase();
        let known = SET_UP_PHRASES.iter().find(|(phrase, _)| said.contains(phrase));
        known.map_or(Verdict::Refused, |(_, remedy)| Verdict::Misconfigured(remedy))
    }

    /// The body as an export response, if it is one.
    fn partial_success(&self) -> Option<PartialSuccess> {
        if self.body.len() > MAX_BODY {
            return start_of_partial_success(&self.body).filter(|_| self.is_protobuf);
        }
        if self.body.trim_ascii().is_empty() {
            return Some(PartialSuccess::default());
        }
        // Short text can pass for protobuf, but seldom begins with this tag.
        let may_be_protobuf = self.is_protobuf || self.body[0] == PARTIAL_SUCCESS_TAG;
        let response = Response::decode(&*self.body).ok().filter(|_| may_be_protobuf);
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

/// An export response of which only the start was read. The count comes before the message.
fn start_of_partial_success(body: &[u8]) -> Option<PartialSuccess> {
    let mut rest = body.strip_prefix(&[PARTIAL_SUCCESS_TAG])?;
    let _length = prost::decode_length_delimiter(&mut rest).ok()?;
    // A length is a varint, as the count is.
    let rejected = rest.strip_prefix(&[REJECTED_TAG]).map_or(Ok(0), prost::decode_length_delimiter).ok()?;
    Some(PartialSuccess { rejected_log_records: rejected as i64, error_message: "its answer exceeds 4 MiB".into() })
}

/// An export response in JSON, with which some collectors answer any request. OTLP has a receiver
/// ignore the keys that it does not know, so any object is one unless it reports an error.
fn partial_success_in_json(body: &[u8]) -> Option<PartialSuccess> {
    let response: serde_json::Map<String, Json> = serde_json::from_slice(body).ok()?;
    let Some(partial) = response.get("partialSuccess").or(response.get("partial_success")) else {
        return (!response.iter().any(|(key, value)| reports_error(key, value))).then(PartialSuccess::default);
    };
    let member = |camel_case: &str, snake_case: &str| partial.get(camel_case).unwrap_or(&partial[snake_case]);
    // A 64-bit integer may be a number or a string there.
    let rejected = member("rejectedLogRecords", "rejected_log_records");
    Some(PartialSuccess {
        rejected_log_records: rejected.as_i64().or_else(|| rejected.as_str()?.parse().ok()).unwrap_or(0),
        error_message: member("errorMessage", "error_message").as_str().unwrap_or_default().into(),
    })
}

/// Whether this member is one of the usual ways in which a JSON API says no.
fn reports_error(key: &str, value: &Json) -> bool {
    match (&*key.to_ascii_lowercase(), value) {
        ("error" | "errors", Json::Bool(has_failed)) => *has_failed,
        ("error" | "errors", Json::Number(count)) => count.as_i64() != Some(0),
        ("error" | "errors", Json::String(text)) => !text.is_empty(),
        ("error" | "errors", Json::Array(errors)) => !errors.is_empty(),
        ("error" | "errors", Json::Object(error)) => !error.is_empty(),
        ("success" | "ok", Json::Bool(has_passed)) => !has_passed,
        ("status", Json::String(word)) => ["error", "fail"].iter().any(|no| word.to_ascii_lowercase().starts_with(no)),
        ("status" | "code", Json::Number(status)) => matches!(status.as_u64(), Some(400..600)),
        _ => false,
    }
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
