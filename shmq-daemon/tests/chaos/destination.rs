//! Where a sink's records go, and reading back what is there.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use chrono::DateTime;
use serde::Deserialize;

use crate::collector::Collector;
use crate::config::Kind;
use crate::record::{Arrivals, Details, Series, TAGS, tag_of};
use crate::site::{self, Site};
use crate::transforms::OWN_SECOND;

pub enum Destination {
    /// The path may hold `{tag}`.
    File {
        path: String,
        is_json: bool,
        series: Series,
    },
    Collector {
        collector: Collector,
        url: String,
        timeout: &'static str,
    },
}

#[derive(Deserialize)]
struct JsonLine {
    message: Option<String>,
    event: Option<String>,
    count: Option<u64>,
    time: String,
    #[serde(default)]
    fields: JsonFields,
}

#[derive(Default, Deserialize)]
struct JsonFields {
    password: Option<String>,
    region: Option<String>,
}

fn file_of(path: &str, tag: &str) -> PathBuf {
    path.replace("{tag}", tag).into()
}

fn parse(text: &str, is_json: bool, series: Series) -> Arrivals {
    let mut arrivals = Arrivals::default();
    for line in text.lines() {
        match is_json.then(|| serde_json::from_str(line)) {
            None => arrivals.add(series, line, None),
            Some(Ok(JsonLine { event: Some(event), count: Some(count), .. })) if event == "missed" => {
                arrivals.reported_missed += count;
            }
            Some(Ok(JsonLine { event: None, message: Some(message), time, fields, .. })) => {
                let has_own_time =
                    DateTime::parse_from_rfc3339(&time).is_ok_and(|time| time.timestamp() as u64 == OWN_SECOND);
                let details =
                    Details { password: fields.password.as_deref(), label: fields.region.as_deref(), has_own_time };
                arrivals.add(series, &message, Some(details));
            }
            Some(_) => arrivals.garbled.push(line.into()),
        }
    }
    arrivals
}

/// Enough of a file's end to hold its last record.
fn tail(path: &Path) -> Option<String> {
    let mut file = File::open(path).ok()?;
    file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(8192))).ok()?;
    let mut text = String::new();
    file.read_to_string(&mut text).ok().map(|_| text)
}

impl Destination {
    pub fn new(site: &Site, sink: usize, kind: Kind, series: Series) -> Self {
        match kind {
            Kind::File { is_json, is_by_tag } => {
                let name = format!(
                    "s{sink}{}.{}",
                    if is_by_tag { "/{tag}" } else { "" },
                    if is_json { "json" } else { "raw" }
                );
                Self::File { path: site.path(&name).to_str().unwrap().into(), is_json, series }
            }
            Kind::Collector { timeout } => {
                let collector = Collector::start(series);
                Self::Collector { url: format!("http://{}/s{sink}", collector.address), collector, timeout }
            }
        }
    }

    /// Its sink's name in `shmq stat`.
    pub fn name(&self) -> String {
        match self {
            Self::File { path, .. } => format!("file {path}"),
            Self::Collector { url, .. } => format!("otlp {url}"),
        }
    }

    /// Its keys in the configuration.
    pub fn keys(&self) -> String {
        match self {
            Self::File { path, is_json, .. } => {
                format!("type = 'file'\npath = '{path}'\nformat = '{}'", if *is_json { "json" } else { "raw" })
            }
            Self::Collector { url, timeout, .. } => {
                format!("type = 'otlp'\nendpoint = '{url}'\ncompression = 'none'\ntimeout = '{timeout}'")
            }
        }
    }

    /// The files that it may have.
    pub fn files(&self) -> Vec<PathBuf> {
        match self {
            Self::File { path, .. } => TAGS.iter().map(|tag| file_of(path, tag)).collect(),
            Self::Collector { .. } => Vec::new(),
        }
    }

    pub fn collector(&self) -> Option<&Collector> {
        match self {
            Self::File { .. } => None,
            Self::Collector { collector, .. } => Some(collector),
        }
    }

    /// A raw file's reports of gaps go to stderr.
    pub fn takes_reports(&self) -> bool {
        !matches!(self, Self::File { is_json: false, .. })
    }

    /// What has arrived, for each file apart.
    pub fn arrivals(&self) -> Vec<Arrivals> {
        match self {
            Self::File { path, is_json, series } if path.contains("{tag}") => {
                let read = |&tag: &&str| {
                    let mut arrivals = parse(&site::read(&file_of(path, tag)), *is_json, *series);
                    let strays = arrivals.numbers.extract_if(.., |number| tag_of(*number) != tag);
                    arrivals.garbled.extend(strays.map(|number| format!("record {number} in the file for {tag}")));
                    arrivals
                };
                TAGS.iter().chain(&["_other"]).map(read).collect()
            }
            Self::File { path, is_json, series } => vec![parse(&site::read(Path::new(path)), *is_json, *series)],
            Self::Collector { collector, .. } => vec![collector.arrivals()],
        }
    }

    /// Whether `newest`, the last record of its queue, has arrived.
    pub fn has_newest(&self, newest: u64) -> bool {
        match self {
            Self::File { path, is_json, series } => tail(&file_of(path, tag_of(newest)))
                .is_some_and(|tail| parse(&tail, *is_json, *series).numbers.contains(&newest)),
            Self::Collector { collector, .. } => collector.arrivals().numbers.contains(&newest),
        }
    }
}
