//! The result of one check.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Failure,
}

/// The names of the fields are JSON keys.
#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Verdict,
    pub message: String,
    pub remedy: Option<String>,
}

/// A finding that lacks the name of its check: the verdict, the message and the remedy.
pub(super) struct Outcome(pub Verdict, pub String, pub Option<String>);

pub(super) fn ok(message: impl Into<String>) -> Outcome {
    Outcome(Verdict::Ok, message.into(), None)
}

pub(super) fn warning(message: impl Into<String>, remedy: impl Into<String>) -> Outcome {
    Outcome(Verdict::Warning, message.into(), Some(remedy.into()))
}

pub(super) fn failure(message: impl Into<String>, remedy: impl Into<String>) -> Outcome {
    Outcome(Verdict::Failure, message.into(), Some(remedy.into()))
}
