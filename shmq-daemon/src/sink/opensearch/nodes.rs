//! The nodes in `endpoint`. One gets all requests until it fails, and then the next does.

use std::time::Duration;

use super::answer::{Item, describe, items_in};
use crate::sink::http::{CHECK_ENDPOINT, Client, explain, is_hang_up, quote};
use crate::sink::warnings::Warnings;
use crate::sink::{Failure, is_interrupted};

/// An answer may have this many bytes, and those that its errors quote from the request.
const MAX_ANSWER: usize = 4 << 20;
const QUOTES_OF_A_VALUE: usize = 4;

const CHECK_CREDENTIALS: &str = "; check `user` and `password` or `api_key`, and what they may do";

pub struct Node {
    /// Its URL without secrets, for messages.
    pub origin: String,
    pub client: Client,
}

pub enum Reply {
    /// One for each document, in their order.
    Items(Vec<Item>),
    /// It holds the node's words.
    TooLarge(String),
}

/// Why a request has no reply.
pub struct Miss {
    pub failure: Failure,
    /// Whether somebody has to mend the set-up.
    pub is_set_up: bool,
    /// Whether a smaller request might pass.
    pub may_be_too_large: bool,
}

impl Miss {
    fn new(cause: String, retry_after: Option<Duration>, is_set_up: bool) -> Self {
        Self { failure: Failure { retry_after, ..Failure::new(cause) }, is_set_up, may_be_too_large: false }
    }
}

impl Node {
    fn post(&self, body: &[u8], documents: usize) -> Result<Reply, Miss> {
        let response = self.client.post(body, MAX_ANSWER + QUOTES_OF_A_VALUE * body.len()).map_err(|error| {
            let may_be_too_large = is_hang_up(&error) || matches!(error, ureq::Error::Timeout(_));
            Miss { failure: explain(error), is_set_up: false, may_be_too_large }
        })?;
        let miss = |cause, is_set_up| Miss::new(cause, response.retry_after, is_set_up);
        let faulted = |remedy| miss(describe(&response) + remedy, true);
        match response.status.as_u16() {
            200..300 if response.is_cut_short => Err(miss("the node's answer broke off".into(), false)),
            200..300 => items_in(&response.body, documents).map(Reply::Items).ok_or_else(|| {
                let said = quote(&response.body);
                miss(format!("the answer is no bulk answer for {documents} records{said}{CHECK_ENDPOINT}"), true)
            }),
            413 => Ok(Reply::TooLarge(describe(&response))),
            401 | 403 => Err(faulted(CHECK_CREDENTIALS)),
            status => Err(match response.set_up_remedy() {
                Some(remedy) => faulted(remedy),
                // A node that is short of memory refuses large requests first.
                None if status == 429 => Miss { may_be_too_large: true, ..miss(describe(&response), false) },
                None if status == 408 || status >= 500 => miss(describe(&response), false),
                None => faulted(CHECK_ENDPOINT),
            }),
        }
    }
}

pub struct Nodes {
    /// The first is the one in use. There is one at least.
    nodes: Vec<Node>,
    warnings: Warnings,
}

impl Nodes {
    pub fn new(nodes: Vec<Node>, warnings: Warnings) -> Self {
        Self { nodes, warnings }
    }

    /// Has the next request go to another node first.
    pub fn move_on(&mut self) {
        self.nodes.rotate_left(1);
    }

    /// Tries each node once at most. If all fail, the miss names each with its cause.
    pub fn post(&mut self, body: &[u8], documents: usize) -> Result<Reply, Miss> {
        let mut causes = Vec::new();
        // One node that is merely away may be back soon, so the long pause needs all to fault the set-up.
        let mut all = Miss::new(String::new(), None, true);
        while causes.len() < self.nodes.len() && (causes.is_empty() || !is_interrupted()) {
            let node = &self.nodes[0];
            match node.post(body, documents) {
                Ok(reply) => {
                    if !causes.is_empty() {
                        self.warnings.warn(format_args!("going on with {} after {}", node.origin, causes.join("; ")));
                    }
                    return Ok(reply);
                }
                Err(miss) => {
                    causes.push(format!("{}: {}", node.origin, miss.failure.cause));
                    all.failure.retry_after = all.failure.retry_after.max(miss.failure.retry_after);
                    all.is_set_up &= miss.is_set_up;
                    all.may_be_too_large |= miss.may_be_too_large;
                    self.move_on();
                }
            }
        }
        all.failure.cause = causes.join("; ");
        Err(all)
    }
}
