//! A queue's `fields`, `redact` and `time_field`.

use serde::{Deserialize, Serialize};
use shmq_core::FieldType;
use shmq_core::internal::{ALLOWANCE, FieldList};

use super::redact::{MAX_MASKS, Redactor};
use crate::digest::digest;

/// The bytes that labels may add to each record.
const MAX_LABELS: usize = 4096;
/// An edited record is larger by this much at most: labels, masks, a rendered message and its provenance.
pub const MOST_GROWTH: usize = MAX_LABELS + MAX_MASKS + ALLOWANCE + 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub key: String,
    pub value: String,
    /// Whether the value is a number or a boolean.
    pub is_json: bool,
}

/// As they are configured, and as they are saved for a later daemon.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rules {
    pub labels: Vec<Label>,
    pub keys: Vec<String>,
    pub patterns: Vec<String>,
    pub time_field: Option<String>,
}

/// Rules that are ready for use.
#[derive(Debug, Default)]
pub struct Transforms {
    pub rules: Rules,
    /// Stands for the rules in checkpoints. It is even, and 0 if there are none.
    pub version: u64,
    pub(super) labels: FieldList,
    pub(super) redactor: Option<Redactor>,
}

impl Transforms {
    pub fn new(rules: Rules) -> Result<Self, String> {
        if rules == Rules::default() {
            return Ok(Self::default());
        }
        let mut labels = FieldList::default();
        for Label { key, value, is_json } in &rules.labels {
            labels.push(key.as_bytes(), value.as_bytes(), if *is_json { FieldType::Json } else { FieldType::Text });
        }
        if labels.size() > MAX_LABELS {
            return Err(format!(
                "the fields would add {} bytes to each record; give {MAX_LABELS} at most",
                labels.size()
            ));
        }
        let redactor = Redactor::new(&rules.keys, &rules.patterns)?;
        let version = digest(&serde_json::to_vec(&rules).unwrap_or_default()) << 2 | 2;
        Ok(Self { rules, version, labels, redactor })
    }

    /// The same with `fields` as further labels, in place of any with their keys.
    pub fn with_fields(&self, fields: &[(String, String)]) -> Result<Self, String> {
        let mut rules = self.rules.clone();
        for (key, value) in fields {
            rules.labels.retain(|label| label.key != *key);
            rules.labels.push(Label { key: key.clone(), value: value.clone(), is_json: false });
        }
        Self::new(rules)
    }

    pub fn are_none(&self) -> bool {
        self.version == 0
    }

    /// The bytes that they add to a usual record.
    pub fn usual_growth(&self) -> usize {
        if self.are_none() { 0 } else { self.labels.size() + 64 }
    }
}
