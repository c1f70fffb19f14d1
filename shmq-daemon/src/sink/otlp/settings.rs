//! The otlp sink's table in the configuration.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use ureq::http::Uri;

use super::encode::Encoder;
use super::export::Otlp;
use crate::sink::http::{Client, Options, keys};
use crate::sink::{Settings, Sink, subject, tls};
use crate::values;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct OtlpSettings {
    #[serde(deserialize_with = "endpoint")]
    endpoint: Uri,
    #[serde(deserialize_with = "keys::headers")]
    headers: keys::Headers,
    #[serde(rename = "compression", deserialize_with = "keys::compression")]
    is_gzip: bool,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration,
    #[serde(deserialize_with = "resource")]
    resource: BTreeMap<String, String>,
    uid: bool,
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
            timeout: keys::DEFAULT_TIMEOUT,
            resource: BTreeMap::new(),
            uid: false,
            ca_file: None,
            cert_file: None,
            key_file: None,
        }
    }
}

/// The error does not repeat the text, which may hold a password.
fn endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<Uri, D::Error> {
    const EXPECTED: &str = "a URL such as http://localhost:4318 or https://HOST/v1/logs";
    values::with(input, EXPECTED, |text| {
        keys::parse_url(text, "/v1/logs").ok_or_else(|| format!("expected {EXPECTED}"))
    })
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

impl OtlpSettings {
    fn client(&self) -> Result<Client, String> {
        let options = Options {
            content_type: "application/x-protobuf",
            headers: &self.headers,
            is_gzip: self.is_gzip,
            timeout: self.timeout,
            tls: tls::Files {
                ca_file: self.ca_file.as_deref(),
                cert_file: self.cert_file.as_deref(),
                key_file: self.key_file.as_deref(),
            },
        };
        Client::new(self.endpoint.clone(), &options)
    }

    pub(super) fn sink(&self, queue: &str) -> Result<Otlp, String> {
        Ok(Otlp::new(self.client()?, Encoder::new(queue, &self.resource), self.uid, subject(queue, &self.name())))
    }
}

impl Settings for OtlpSettings {
    fn name(&self) -> String {
        format!("otlp {}{}", keys::origin_of(&self.endpoint), self.endpoint.path())
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        tls::resolve([&mut self.ca_file, &mut self.cert_file, &mut self.key_file], folder);
        self.client().map(drop)
    }

    fn needs_ids(&self) -> bool {
        self.uid
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(self.sink(queue)?))
    }
}
