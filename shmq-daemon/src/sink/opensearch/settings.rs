//! The opensearch sink's table in the configuration.

use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use ureq::http::{HeaderValue, Uri, header};

use super::answer::FILTER;
use super::bulk::Bulk;
use super::document::Encoder;
use super::index::Index;
use super::nodes::{Node, Nodes};
use crate::sink::http::{Client, Options, basic_authorization, keys};
use crate::sink::warnings::Warnings;
use crate::sink::{Settings, Sink, subject, tls};
use crate::values;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OpenSearchSettings {
    /// The URL of each node's bulk API.
    #[serde(rename = "endpoint", deserialize_with = "bulk_urls")]
    urls: Vec<Uri>,
    #[serde(deserialize_with = "index")]
    index: Index,
    #[serde(default, deserialize_with = "cluster")]
    cluster: Option<String>,
    #[serde(default, deserialize_with = "credential")]
    user: Option<String>,
    #[serde(default, deserialize_with = "credential")]
    password: Option<String>,
    #[serde(default, deserialize_with = "credential")]
    api_key: Option<String>,
    #[serde(default, deserialize_with = "keys::headers")]
    headers: keys::Headers,
    #[serde(default, rename = "compression", deserialize_with = "keys::compression")]
    is_gzip: Option<bool>,
    #[serde(default, deserialize_with = "values::duration")]
    timeout: Option<Duration>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
}

/// A path is taken as a proxy's prefix, and a query, such as `pipeline=geo`, is passed on.
fn bulk_url(endpoint: &str) -> Option<Uri> {
    let url = keys::parse_url(endpoint, "/")?;
    let prefix = url.path().trim_end_matches('/');
    let prefix = prefix.strip_suffix("/_bulk").unwrap_or(prefix);
    let query = url.query().map(|query| format!("{query}&")).unwrap_or_default();
    format!("{}://{}{prefix}/_bulk?{query}{FILTER}", url.scheme_str()?, url.authority()?).parse().ok()
}

/// The error does not repeat the text, which may hold a password.
fn bulk_urls<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Uri>, D::Error> {
    let endpoints = values::texts(input).unwrap_or_default();
    let urls: Option<Vec<_>> = endpoints.iter().map(|endpoint| bulk_url(endpoint)).collect();
    let expected = "expected a URL such as http://localhost:9200, or a list of them";
    urls.filter(|urls| !urls.is_empty()).ok_or_else(|| Error::custom(expected))
}

fn index<'de, D: Deserializer<'de>>(input: D) -> Result<Index, D::Error> {
    values::with(input, "a name such as \"logs-%Y.%m.%d\"", str::parse::<Index>)
}

fn cluster<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    values::with(input, "a name such as \"backup\"", |text| {
        let is_word = !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
        is_word.then(|| text.to_owned()).ok_or_else(|| "expected a name of letters, digits, -, _ and .".into())
    })
}

fn credential<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(input).ok().filter(|text| !text.is_empty() && !text.contains(char::is_control));
    text.map(Some).ok_or_else(|| Error::custom("expected one line in quotes, which is not empty"))
}

/// Elasticsearch gives a key both as `ID:KEY` and as that in Base64, which has no colon.
fn api_key_authorization(key: &str) -> Option<HeaderValue> {
    let encoded = if key.contains(':') { BASE64_STANDARD.encode(key) } else { key.into() };
    format!("ApiKey {encoded}").try_into().ok().filter(|_| encoded.bytes().all(|byte| byte.is_ascii_graphic()))
}

impl OpenSearchSettings {
    /// The header that `user` and `password`, or `api_key`, stand for.
    fn authorization(&self) -> Result<Option<HeaderValue>, String> {
        let is_in_url = self.urls.iter().any(|url| keys::credentials_in(url).is_some());
        let is_in_headers = self.headers.iter().any(|(name, _)| name == header::AUTHORIZATION);
        let ways = [self.user.is_some(), self.api_key.is_some(), is_in_url, is_in_headers];
        if ways.into_iter().filter(|&is_given| is_given).count() > 1 {
            return Err("keep only one of `user`, `api_key`, a user in `endpoint` and an Authorization header".into());
        }
        match (&self.user, &self.password, &self.api_key) {
            (Some(user), Some(_), _) if user.contains(':') => {
                Err("`user` holds a colon, which basic authentication cannot send; give another user".into())
            }
            (Some(user), Some(password), _) => Ok(basic_authorization(format!("{user}:{password}").as_bytes())),
            (None, None, Some(key)) => {
                let unusable = "`api_key` cannot be sent; expected the key in Base64 or as ID:KEY, without \"ApiKey\"";
                api_key_authorization(key).map(Some).ok_or_else(|| unusable.into())
            }
            (None, None, None) => Ok(None),
            _ => Err("`user` and `password` go together; give both or neither".into()),
        }
    }

    fn nodes(&self) -> Result<Vec<Node>, String> {
        let mut headers = self.headers.clone();
        headers.extend(self.authorization()?.map(|value| (header::AUTHORIZATION, value)));
        let options = Options {
            content_type: "application/x-ndjson",
            headers: &headers,
            is_gzip: self.is_gzip.unwrap_or(true),
            timeout: self.timeout.unwrap_or(keys::DEFAULT_TIMEOUT),
            tls: tls::Files {
                ca_file: self.ca_file.as_deref(),
                cert_file: self.cert_file.as_deref(),
                key_file: self.key_file.as_deref(),
            },
        };
        let node = |url: &Uri| Ok(Node { origin: keys::origin_of(url), client: Client::new(url.clone(), &options)? });
        self.urls.iter().map(node).collect()
    }
}

impl Settings for OpenSearchSettings {
    /// Nodes come and go while the cluster stays, so none is part of the name by which a spool is found.
    fn name(&self) -> String {
        let cluster = self.cluster.as_ref().map(|cluster| format!("{cluster}/")).unwrap_or_default();
        format!("opensearch {cluster}{}", self.index.pattern())
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        tls::resolve([&mut self.ca_file, &mut self.cert_file, &mut self.key_file], folder);
        self.nodes().map(drop)
    }

    fn needs_ids(&self) -> bool {
        true
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        let warnings = || Warnings::new(subject(queue, &self.name()));
        let nodes = Nodes::new(self.nodes()?, warnings());
        Ok(Box::new(Bulk::new(nodes, Encoder::new(queue, self.index.clone()), warnings())))
    }
}
