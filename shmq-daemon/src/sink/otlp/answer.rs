//! A collector's answer, and what it means for the records of the request.

use std::time::Duration;

use prost::Message;
use serde_json::Value as Json;

use super::schema::{self, PartialSuccess, Request, Status};
use crate::sink::http::{Client, Response, quote};

const MAX_BODY: usize = 4 << 20;
/// In protobuf, the tags of `partial_success` and of its `rejected_log_records`.
const PARTIAL_SUCCESS_TAG: u8 = 0x0a;
const REJECTED_TAG: u8 = 0x08;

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

pub struct Answer(Response);

impl Answer {
    /// Sends `request` to `collector`.
    pub fn to(request: &Request, collector: &Client) -> Result<Self, ureq::Error> {
        collector.post(&request.encode_to_vec(), MAX_BODY).map(Self)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    pub fn verdict(&self) -> Verdict {
        if let Some(remedy) = self.0.set_up_remedy() {
            return Verdict::Misconfigured(remedy);
        }
        match self.0.status.as_u16() {
            200..300 => self.verdict_of_success(),
            408 | 429 | 502..=504 => Verdict::Unavailable,
            400..500 => Verdict::Refused,
            _ => Verdict::ServerError,
        }
    }

    fn verdict_of_success(&self) -> Verdict {
        if self.0.is_cut_short {
            return Verdict::Unavailable;
        }
        let not_otlp = Verdict::Misconfigured("; that is not an OTLP answer, so check `endpoint` and `headers`");
        self.partial_success().map_or(not_otlp, Verdict::Taken)
    }

    /// The body as an export response, if it is one.
    fn partial_success(&self) -> Option<PartialSuccess> {
        let is_protobuf = self.0.content_type.contains("protobuf");
        if self.0.body.len() > MAX_BODY {
            return start_of_partial_success(&self.0.body).filter(|_| is_protobuf);
        }
        if self.0.body.trim_ascii().is_empty() {
            return Some(PartialSuccess::default());
        }
        // Short text can pass for protobuf, but seldom begins with this tag.
        let may_be_protobuf = is_protobuf || self.0.body[0] == PARTIAL_SUCCESS_TAG;
        let response = schema::Response::decode(&*self.0.body).ok().filter(|_| may_be_protobuf);
        response.map(|response| response.partial_success).or_else(|| partial_success_in_json(&self.0.body))
    }

    /// The status, and the start of what came with it.
    pub fn describe(&self) -> String {
        if self.0.is_cut_short {
            return format!("the collector answered {} and broke off", self.0.status);
        }
        let status = Status::decode(&*self.0.body).ok().filter(|status| !status.message.is_empty());
        let reason = quote(status.as_ref().map_or(&self.0.body, |status| status.message.as_bytes()));
        format!("the collector answered {}{reason}", self.0.status)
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
