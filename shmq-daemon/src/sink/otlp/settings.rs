//! The otlp sink's table in the configuration.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use shmq_text::value;
use ureq::Agent;
use ureq::http::{HeaderName, HeaderValue, Uri, header};

use super::collector::Collector;
use super::encode::Encoder;
use super::export::Otlp;
use super::https;
use super::tcp::{Dialer, NoResolver};
use crate::sink::{Settings, Sink, subject, tls};
use crate::values;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct OtlpSettings {
    #[serde(deserialize_with = "endpoint")]
    endpoint: Uri,
    #[serde(deserialize_with = "headers")]
    headers: Vec<(HeaderName, HeaderValue)>,
    #[serde(rename = "compression", deserialize_with = "compression")]
    is_gzip: bool,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration,
    #[serde(deserialize_with = "resource")]
    resource: BTreeMap<String, String>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
}

impl Default for OtlpSettings {
    fn default() -> Self {
        Self {
            endpoint: Uri::from_static("http://localhost:4318/v1/logs"),
            headers: Vec::new(),
            is_gzip: true,
            timeout: Duration::from_secs(10),
            resource: BTreeMap::new(),
            ca_file: None,
            cert_file: None,
            key_file: None,
        }
    }
}

fn parse_endpoint(text: &str) -> Option<Uri> {
    let uri: Uri = text.trim().parse().ok()?;
    let scheme = uri.scheme_str()?.to_ascii_lowercase();
    let authority = uri.authority()?;
    let has_sound_port = uri.port_u16().map_or(authority.as_str().ends_with(authority.host()), |port| port != 0);
    if !matches!(&*scheme, "http" | "https") || authority.host().is_empty() || !has_sound_port {
        return None;
    }
    let path = if uri.path() == "/" { "/v1/logs" } else { uri.path() };
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{authority}{path}{query}").parse().ok()
}

/// The error does not repeat the text, which may hold a password.
fn endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<Uri, D::Error> {
    const EXPECTED: &str = "a URL such as http://localhost:4318 or https://HOST/v1/logs";
    values::with(input, EXPECTED, |text| parse_endpoint(text).ok_or_else(|| format!("expected {EXPECTED}")))
}

fn headers<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<(HeaderName, HeaderValue)>, D::Error> {
    let own = [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LENGTH, header::TRANSFER_ENCODING];
    let check = |(name, value): (String, String)| match (name.parse(), HeaderValue::try_from(value.trim())) {
        (Ok(parsed), _) if own.contains(&parsed) => Err(format!("the sink sets header {name:?} itself; remove it")),
        (Ok(parsed), Ok(value)) if value.to_str().is_ok() => Ok((parsed, value)),
        (Ok(_), _) => Err(format!("the value of header {name:?} cannot be sent; expected one line of ASCII")),
        (Err(_), _) => Err(format!("{name:?} is not a header's name; expected one such as Authorization")),
    };
    BTreeMap::deserialize(input)?.into_iter().map(check).collect::<Result<_, _>>().map_err(Error::custom)
}

/// To TOML, `service.name = "x"` is a table within a table.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a table of strings")]
enum Dotted {
    Text(String),
    Table(BTreeMap<String, Dotted>),
}

fn resource<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<String, String>, D::Error> {
    let mut attributes = BTreeMap::new();
    let mut left = Vec::from_iter(BTreeMap::<String, _>::deserialize(input)?);
    while let Some((key, value)) = left.pop() {
        match value {
            Dotted::Text(text) => {
                attributes.insert(key, text);
            }
            Dotted::Table(table) => left.extend(table.into_iter().map(|(end, value)| (format!("{key}.{end}"), value))),
        }
    }
    Ok(attributes)
}

fn compression<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    let choose = |text: &str| value::one_of(text, "a compression", &[("gzip", true), ("none", false)]);
    values::with(input, "\"gzip\" or \"none\"", choose)
}

impl OtlpSettings {
    fn tls_files(&self) -> tls::Files<'_> {
        tls::Files {
            ca_file: self.ca_file.as_deref(),
            cert_file: self.cert_file.as_deref(),
            key_file: self.key_file.as_deref(),
        }
    }

    fn agent(&self) -> Result<Agent, String> {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .user_agent(concat!("shmqd/", env!("CARGO_PKG_VERSION")))
            .timeout_global(Some(self.timeout))
            .build();
        let dialer = Dialer::new(&self.endpoint);
        if self.endpoint.scheme_str() == Some("https") {
            let name = tls::server_name(self.endpoint.host().unwrap_or_default())?;
            return Ok(https::agent(config, dialer, self.tls_files().load()?, name));
        }
        if self.tls_files().is_any_given() {
            return Err("certificates are given, but `endpoint` has no TLS; begin it with https://".into());
        }
        Ok(Agent::with_parts(config, dialer, NoResolver))
    }

    /// The endpoint's user and password as a header's value. ureq would leave `%40` undecoded.
    fn basic_authorization(&self) -> Option<HeaderValue> {
        let (credentials, _) = self.endpoint.authority()?.as_str().rsplit_once('@')?;
        let mut decoded: Vec<u8> = percent_decode_str(credentials).collect();
        if !credentials.contains(':') {
            decoded.push(b':');
        }
        format!("Basic {}", BASE64_STANDARD.encode(decoded)).try_into().ok()
    }

    pub(super) fn sink(&self, queue: &str) -> Result<Otlp, String> {
        let mut headers = self.headers.clone();
        if !headers.iter().any(|(name, _)| name == header::AUTHORIZATION) {
            headers.extend(self.basic_authorization().map(|value| (header::AUTHORIZATION, value)));
        }
        let collector =
            Collector { agent: self.agent()?, endpoint: self.endpoint.clone(), headers, is_gzip: self.is_gzip };
        Ok(Otlp::new(collector, Encoder::new(queue, &self.resource), subject(queue, &self.name())))
    }
}

impl Settings for OtlpSettings {
    fn name(&self) -> String {
        let uri = &self.endpoint;
        let server = uri.authority().and_then(|authority| authority.as_str().rsplit('@').next());
        format!("otlp {}://{}{}", uri.scheme_str().unwrap_or_default(), server.unwrap_or_default(), uri.path())
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        if self.timeout > Duration::from_secs(600) {
            return Err("`timeout` is too long; expected 10m at most".into());
        }
        tls::resolve([&mut self.ca_file, &mut self.cert_file, &mut self.key_file], folder);
        self.agent().map(drop)
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(self.sink(queue)?))
    }
}
