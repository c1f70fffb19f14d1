//! A server's response, and what its status says whatever the protocol above HTTP.

use std::io::Read;
use std::time::{Duration, SystemTime};

use flate2::read::GzDecoder;
use shmq_text::escape::Escaped;
use shmq_text::utf8::start_of;
use ureq::Body;
use ureq::http::{self, StatusCode, header};

use crate::sink::{Failure, is_interrupted};

const FIRST_SET_UP_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SET_UP_PAUSE: Duration = Duration::from_secs(30);

pub const CHECK_ENDPOINT: &str = "; check `endpoint`";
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

pub struct Response {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    /// In lower case.
    pub content_type: String,
    /// Unpacked, and one byte beyond the caller's limit at most.
    pub body: Vec<u8>,
    /// Whether the body ended before its stated length or its last chunk.
    pub is_cut_short: bool,
}

impl Response {
    pub(super) fn read(mut response: http::Response<Body>, max_body: usize) -> Self {
        let text_of = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let retry_after = parse_retry_after(text_of(header::RETRY_AFTER));
        let content_type = text_of(header::CONTENT_TYPE).to_ascii_lowercase();
        let is_gzip = text_of(header::CONTENT_ENCODING).eq_ignore_ascii_case("gzip");
        let has_stated_end =
            response.body().content_length().is_some() || response.headers().contains_key(header::TRANSFER_ENCODING);

        let limit = max_body as u64 + 1;
        let mut body = Vec::new();
        let has_failed = response.body_mut().as_reader().take(limit).read_to_end(&mut body).is_err();
        let is_cut_short = has_failed && (has_stated_end || is_interrupted());
        let mut unpacked = Vec::new();
        if is_gzip && GzDecoder::new(&*body).take(limit).read_to_end(&mut unpacked).is_ok() {
            body = unpacked;
        }
        Self { status: response.status(), retry_after, content_type, body, is_cut_short }
    }

    /// The way out, if no request will pass until somebody mends the set-up.
    pub fn set_up_remedy(&self) -> Option<&'static str> {
        match self.status.as_u16() {
            400 => {
                let said = String::from_utf8_lossy(start_of(&self.body, 4096)).to_ascii_lowercase();
                SET_UP_PHRASES.iter().find(|(phrase, _)| said.contains(phrase)).map(|&(_, remedy)| remedy)
            }
            401..=403 | 407 | 431 | 511 => Some(CHECK_HEADERS),
            300..400 | 404..=406 | 410 | 414 | 421 | 426 | 501 | 505 => Some(CHECK_ENDPOINT),
            415 => Some("; check `endpoint` and `compression`"),
            _ => None,
        }
    }
}

/// The pause after a response that faults the set-up. It doubles from the first, its default, to the longest.
pub struct SetUpPause(Duration);

impl Default for SetUpPause {
    fn default() -> Self {
        Self(FIRST_SET_UP_PAUSE)
    }
}

impl SetUpPause {
    /// A failure with the next pause, or with the one that the server has `asked` for if that is longer.
    pub fn failure(&mut self, cause: String, asked: Option<Duration>) -> Failure {
        let retry_after = asked.max(Some(self.0));
        self.0 = LONGEST_SET_UP_PAUSE.min(self.0 * 2);
        Failure { retry_after, ..Failure::new(cause) }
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
