//! One request to a collector.

use std::io::{self, ErrorKind, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use ureq::Agent;
use ureq::http::{HeaderName, HeaderValue, Uri, header};

use super::answer::Answer;
use crate::sink::{Failure, datagram, tls};

/// Where requests go, and how.
pub struct Collector {
    pub agent: Agent,
    pub endpoint: Uri,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub is_gzip: bool,
}

impl Collector {
    pub fn post(&self, mut body: Vec<u8>) -> Result<Answer, ureq::Error> {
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
