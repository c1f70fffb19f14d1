//! Checking that a log file holds each producer's lines, once and in order.

use super::corpus::Corpus;
use super::logger::TAG;
use crate::machine::program::Program;
use anyhow::{Context, Result, ensure};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::Path;

#[derive(serde::Deserialize)]
struct JsonLine<'a> {
    tag: &'a str,
    #[serde(borrow)]
    message: Cow<'a, str>,
    #[serde(borrow, default)]
    fields: BTreeMap<&'a str, serde_json::Value>,
}

pub struct Audit<'a> {
    corpus: &'a Corpus,
    json: bool,
    /// What follows the message in a line of text, for each producer.
    fields: Vec<String>,
    /// The fields that each line of JSON must have.
    labels: &'a [(&'a str, &'a str)],
    received: Vec<u64>,
}

impl<'a> Audit<'a> {
    pub fn new(corpus: &'a Corpus, json: bool) -> Self {
        let producers = corpus.logs.len();
        Self { corpus, json, fields: vec![String::new(); producers], labels: &[], received: vec![0; producers] }
    }

    pub fn with_fields(self, fields: String) -> Self {
        Self { fields: vec![fields; self.received.len()], ..self }
    }

    pub fn with_fields_of_each(self, fields: Vec<String>) -> Self {
        Self { fields, ..self }
    }

    pub fn with_labels(self, labels: &'a [(&'a str, &'a str)]) -> Self {
        Self { labels, ..self }
    }

    /// Follows the file until it holds what was `sent`. Counts the lines that end within `span`.
    pub fn follow(mut self, daemon: &mut Program, path: &Path, sent: &[u64], span: Range<u64>) -> Result<u64> {
        let mut file = BufReader::with_capacity(1 << 20, File::open(path)?);
        let mut line = Vec::new();
        let mut offset = 0;
        let mut within = 0;
        let outcome = daemon.wait_for("its file to hold every line", |_| {
            loop {
                file.read_until(b'\n', &mut line)?;
                let Some(whole) = line.strip_suffix(b"\n") else {
                    return Ok(self.received == sent);
                };
                self.check(str::from_utf8(whole)?)?;
                offset += line.len() as u64;
                within += u64::from(span.contains(&(offset - 1)));
                line.clear();
            }
        });
        outcome.with_context(|| format!("{sent:?} lines were sent, and {:?} arrived", self.received))?;
        Ok(within)
    }

    fn check(&mut self, line: &str) -> Result<()> {
        let (producer, message) = self.parse(line).with_context(|| format!("this line was never sent: {line}"))?;
        let log = &self.corpus.logs[producer];
        let count = &mut self.received[producer];
        let expected = &log[*count as usize % log.len()];
        ensure!(
            message == *expected || (!self.json && is_escaped(&message, expected)),
            "found {message:?} where {expected:?} was due"
        );
        *count += 1;
        Ok(())
    }

    fn parse<'l>(&self, line: &'l str) -> Option<(usize, Cow<'l, str>)> {
        let producer = |number: &str| number.parse().ok().filter(|&producer: &usize| producer < self.received.len());
        if self.json {
            let JsonLine { tag, message, fields } = serde_json::from_str(line).ok()?;
            let is_labelled =
                self.labels.iter().all(|(key, value)| fields.get(key).is_some_and(|found| found == value));
            is_labelled.then_some((producer(tag.strip_prefix(TAG)?)?, message))
        } else {
            let (head, message) = line.split_once("]: ")?;
            let producer = producer(head.rsplit_once(TAG)?.1.split_once('[')?.0)?;
            Some((producer, message.strip_suffix(&self.fields[producer])?.into()))
        }
    }
}

/// Whether `text` is `original` but for the characters that each daemon escapes in its own way.
fn is_escaped(text: &str, original: &str) -> bool {
    let is_special = |c: char| c == '\\' || !(' '..='~').contains(&c);
    original.contains(is_special)
        && original.split(is_special).try_fold(text, |rest, plain| Some(rest.split_once(plain)?.1)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_repeated_changed_and_foreign_lines_are_caught() {
        let corpus = Corpus::generate();
        let text = |producer: usize, message: &str| format!("noon info {TAG}{producer}[7]: {message}");
        let json = |producer: usize, message: &str| {
            serde_json::json!({"tag": format!("{TAG}{producer}"), "message": message}).to_string()
        };
        for (is_json, line) in [(false, &text as &dyn Fn(usize, &str) -> String), (true, &json)] {
            let mut audit = Audit::new(&corpus, is_json);
            let log = &corpus.logs[1];
            audit.check(&line(1, &log[0])).unwrap();
            for wrong in [line(1, &log[0]), line(1, &log[2]), line(1, &log[1][1..]), line(6, &log[1])] {
                assert!(audit.check(&wrong).is_err(), "{wrong}");
            }
            audit.check(&line(1, &log[1])).unwrap();
        }
    }

    #[test]
    fn a_missing_or_wrong_label_is_caught() {
        let corpus = Corpus::generate();
        let passes = |fields: serde_json::Value| {
            let line = serde_json::json!({"tag": format!("{TAG}0"), "message": corpus.logs[0][0], "fields": fields});
            Audit::new(&corpus, true).with_labels(&[("env", "prod")]).check(&line.to_string()).is_ok()
        };
        let fields = [serde_json::json!({"env": "prod"}), serde_json::json!({"env": "test"}), serde_json::json!({})];
        assert_eq!(fields.map(passes), [true, false, false]);
    }

    #[test]
    fn only_special_characters_may_differ() {
        assert!(is_escaped("one#011two", "one\ttwo") && is_escaped("one\\ttwo", "one\ttwo"));
        assert!(!is_escaped("one#011tw", "one\ttwo") && !is_escaped("one two!", "one two"));
    }
}
