//! Posting to one URL.

use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::write::GzEncoder;
use percent_encoding::percent_decode_str;
use ureq::Agent;
use ureq::http::{HeaderValue, Uri, header};

use super::https;
use super::keys::{Headers, credentials_in};
use super::response::Response;
use super::tcp::{Dialer, NoResolver};
use crate::sink::{Failure, datagram, tls};

/// What a sink's table says about its requests, besides where they go.
pub struct Options<'a> {
    pub content_type: &'static str,
    pub headers: &'a Headers,
    pub is_gzip: bool,
    pub timeout: Duration,
    pub tls: tls::Files<'a>,
}

/// Where requests go, and how. It keeps its connection from one to the next.
pub struct Client {
    agent: Agent,
    url: Uri,
    content_type: &'static str,
    headers: Headers,
    is_gzip: bool,
}

impl Client {
    /// Reads the certificates, and connects to nothing.
    pub fn new(url: Uri, options: &Options<'_>) -> Result<Self, String> {
        if options.timeout > Duration::from_secs(600) {
            return Err("`timeout` is too long; expected 10m at most".into());
        }
        let mut headers = options.headers.clone();
        if !headers.iter().any(|(name, _)| name == header::AUTHORIZATION) {
            headers.extend(authorization_in(&url).map(|value| (header::AUTHORIZATION, value)));
        }
        let agent = agent(&url, options)?;
        Ok(Self { agent, url, content_type: options.content_type, headers, is_gzip: options.is_gzip })
    }

    /// One request. It reads no more of the response's body than shows that it exceeds `max_response` bytes.
    pub fn post(&self, body: &[u8], max_response: usize) -> Result<Response, ureq::Error> {
        let mut request = self.agent.post(&self.url).content_type(self.content_type);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        let response = if self.is_gzip {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            gzip.write_all(body)?;
            request.header(header::CONTENT_ENCODING, "gzip").send(&gzip.finish()?)
        } else {
            request.send(body)
        };
        Ok(Response::read(response?, max_response))
    }
}

fn agent(url: &Uri, options: &Options<'_>) -> Result<Agent, String> {
    let config = Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None)
        .user_agent(concat!("shmqd/", env!("CARGO_PKG_VERSION")))
        .timeout_global(Some(options.timeout))
        .build();
    let dialer = Dialer::new(url);
    if url.scheme_str() == Some("https") {
        let name = tls::server_name(url.host().unwrap_or_default())?;
        return Ok(https::agent(config, dialer, options.tls.load()?, name));
    }
    if options.tls.is_any_given() {
        return Err("certificates are given, but `endpoint` has no TLS; begin it with https://".into());
    }
    Ok(Agent::with_parts(config, dialer, NoResolver))
}

/// The value of an `Authorization` header for `USER:PASSWORD`.
pub fn basic_authorization(credentials: &[u8]) -> Option<HeaderValue> {
    format!("Basic {}", BASE64_STANDARD.encode(credentials)).try_into().ok()
}

/// The URL's user and password as a header's value. ureq would leave `%40` undecoded.
fn authorization_in(url: &Uri) -> Option<HeaderValue> {
    let credentials = credentials_in(url)?;
    let mut decoded: Vec<u8> = percent_decode_str(credentials).collect();
    if !credentials.contains(':') {
        decoded.push(b':');
    }
    basic_authorization(&decoded)
}

/// A server that finds a request too large may hang up before its response can be read.
pub fn is_hang_up(error: &ureq::Error) -> bool {
    let is_reset = |error: &io::Error| matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
    matches!(error, ureq::Error::Io(error) if is_reset(error))
}

pub fn explain(error: ureq::Error) -> Failure {
    match error {
        ureq::Error::Timeout(_) => Failure::new("the collector did not answer within `timeout`"),
        ureq::Error::Io(error) => tls::explain(&error).unwrap_or_else(|| datagram::explain(&error)),
        error => Failure::new(error),
    }
}
