//! The answer to a bulk request, and what it means for each document.
//!
//! A status of 400 may be about a document or about the set-up, such as a closed index. Only the error's type and
//! words tell them apart, and one that is not known here is not held against the document.

use serde::Deserialize;

use crate::sink::http::{Response, quote};

/// Asks for the parts of an answer that are read here, which are a tenth of it.
pub const FILTER: &str =
    "filter_path=error,items.*.status,items.*.error.type,items.*.error.reason,items.*.error.caused_by.reason";

const MAPPING_TYPES: [&str; 4] =
    ["mapper_parsing_exception", "document_parsing_exception", "mapper_exception", "strict_dynamic_mapping_exception"];
const SET_UP_TYPES: [&str; 4] =
    ["index_closed_exception", "invalid_index_name_exception", "validation_exception", "cluster_block_exception"];
/// How an `illegal_argument_exception` says that it is about the mapping.
const MAPPING_PHRASES: [&str; 4] = ["Limit of total fields", "Limit of mapping depth", "mapper [", "can't merge"];
/// What a mapping error says if the mapping has no place for the keys themselves, whatever their values.
const SHAPE_PHRASES: [&str; 5] =
    ["Limit of ", "dynamic introduction of", "object mapping for [", "field [host]", "field [shmq]"];

/// What became of one document.
pub enum Verdict {
    /// Now, or by an earlier request.
    Stored,
    /// The cluster cannot take it just now.
    Unavailable,
    /// It will not pass until somebody mends the index, the cluster or the user's rights.
    Misconfigured,
    /// It does not fit the index's mapping.
    Unmappable,
    /// One of its texts is too long for its mapping.
    TooLong,
    /// It is refused, and either it or the set-up may be at fault.
    Unclear,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Error {
    r#type: String,
    reason: Option<String>,
    caused_by: Option<Box<Error>>,
}

impl Error {
    fn reasons(&self) -> impl Iterator<Item = &str> {
        self.reason.iter().chain(self.caused_by.iter().flat_map(|cause| &cause.reason)).map(String::as_str)
    }

    fn says_any(&self, phrases: &[&str]) -> bool {
        // What follows is a record's own text.
        let mut own_words = self.reasons().filter_map(|reason| reason.split("Preview of field's value").next());
        own_words.any(|words| phrases.iter().any(|phrase| words.contains(phrase)))
    }

    fn quote(&self) -> String {
        let parts = [self.r#type.as_str()].into_iter().chain(self.reasons());
        parts.map(|part| quote(part.as_bytes())).collect()
    }
}

#[derive(Deserialize)]
pub struct Item {
    status: u16,
    #[serde(default)]
    error: Option<Error>,
}

impl Item {
    pub fn verdict(&self) -> Verdict {
        match (self.status, &self.error) {
            (200 | 201 | 409, _) => Verdict::Stored,
            (400, Some(error)) => verdict_of_bad_request(error),
            (400, None) => Verdict::Unclear,
            (413, _) => Verdict::TooLong,
            (401..=407, _) => Verdict::Misconfigured,
            _ => Verdict::Unavailable,
        }
    }

    /// The name, within `fields` or `numbers`, that a mapping error is about.
    pub fn blamed_field(&self) -> Option<String> {
        let reason = self.error.as_ref()?.reason.as_ref()?;
        let (_, rest) = reason.split_once("[fields.").or_else(|| reason.split_once("[numbers."))?;
        rest.split([']', '.']).next().map(Into::into)
    }

    /// Whether a mapping error would meet any document that has the same keys.
    pub fn blames_keys(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.says_any(&SHAPE_PHRASES))
    }

    pub fn describe(&self, index: &str) -> String {
        format!("index {index} answered {}{}", self.status, self.error.as_ref().map(Error::quote).unwrap_or_default())
    }
}

fn verdict_of_bad_request(error: &Error) -> Verdict {
    let kind = error.r#type.as_str();
    // An index cannot be made from a template whose mapping is wrong.
    if SET_UP_TYPES.contains(&kind) || error.says_any(&["Failed to parse mapping", "maximum shards open"]) {
        Verdict::Misconfigured
    } else if error.says_any(&["immense term"]) {
        Verdict::TooLong
    } else if MAPPING_TYPES.contains(&kind) || error.says_any(&MAPPING_PHRASES) {
        Verdict::Unmappable
    } else {
        Verdict::Unclear
    }
}

/// The items of a bulk answer, if `body` is one and has an item for each of the `sent` documents.
pub fn items_in(body: &[u8], sent: usize) -> Option<Vec<Item>> {
    #[derive(Deserialize)]
    struct Action {
        create: Item,
    }
    #[derive(Deserialize)]
    struct Bulk {
        items: Vec<Action>,
    }
    let bulk: Bulk = serde_json::from_slice(body).ok()?;
    (bulk.items.len() == sent).then(|| bulk.items.into_iter().map(|action| action.create).collect())
}

/// The status of a request that failed as a whole, and the start of what came with it.
pub fn describe(response: &Response) -> String {
    #[derive(Deserialize)]
    struct Refusal {
        error: Error,
    }
    let refusal = serde_json::from_slice::<Refusal>(&response.body);
    let words = refusal.map_or_else(|_| quote(&response.body), |refusal| refusal.error.quote());
    format!("the node answered {}{words}", response.status)
}
