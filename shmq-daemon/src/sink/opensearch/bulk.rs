//! Sending the documents that are due, and acting on the answer for each.

use std::collections::HashSet;
use std::time::Duration;

use super::answer::{Item, Verdict};
use super::document::Encoder;
use super::form::Form;
use super::nodes::{Miss, Nodes, Reply};
use super::window::{Fate, Window};
use crate::sink::event::Event;
use crate::sink::http::SetUpPause;
use crate::sink::warnings::Warnings;
use crate::sink::{Failure, Receipt, Sink, is_interrupted};
use crate::transform::Events;

const MAX_DOCUMENTS: usize = 4096;
/// In bytes before compression. A larger document gets a request to itself, and is cut if it exceeds the second.
const MAX_REQUEST: usize = 4 << 20;
const MAX_DOCUMENT: usize = 16 << 20;
/// The pause after an answer that takes some documents and has others wait.
const BREATHER: Duration = Duration::from_millis(50);

const MEND_INDEX: &str = "; mend that in the cluster, or check `index`";

/// A document of the request in hand.
struct Sent<'a> {
    /// Of its entry, among those that are not settled.
    place: usize,
    event: Event<'a>,
    size: usize,
}

/// Why a document has to wait.
struct HoldUp {
    words: String,
    is_set_up: bool,
}

pub struct Bulk {
    nodes: Nodes,
    encoder: Encoder,
    window: Window,
    /// How many bytes a request may hold. It halves when one may have been too large, and grows back slowly.
    request_size: usize,
    set_up_pause: SetUpPause,
    /// Whether the last entries that were settled were all rejected.
    was_all_rejected: bool,
    warnings: Warnings,
}

impl Bulk {
    pub fn new(nodes: Nodes, encoder: Encoder, warnings: Warnings) -> Self {
        Self {
            nodes,
            encoder,
            window: Window::default(),
            request_size: MAX_REQUEST,
            set_up_pause: SetUpPause::default(),
            was_all_rejected: false,
            warnings,
        }
    }

    /// A request with the first entries that are due. It has new ones only if the window is empty, so that
    /// a cluster that is short of room is not offered more.
    fn compose<'a>(&mut self, entries: Events<'a>) -> (Vec<u8>, Vec<Sent<'a>>) {
        let (mut body, mut sent) = (Vec::new(), Vec::new());
        let known = self.window.0.len();
        let reach = if known == 0 { MAX_DOCUMENTS } else { known };
        for (place, (entry, id)) in entries.with_ids().take(reach).enumerate() {
            let slot = self.window.slot(place, id);
            if !matches!(slot.fate, Fate::Due) {
                continue;
            }
            let (event, start) = (Event::of(entry), body.len());
            self.encoder.write(&event, id, &slot.form, &mut body);
            while body.len() - start > MAX_DOCUMENT && slot.form.shrink(body.len() - start) {
                self.warnings.warn(format_args!("a record is cut, as its document exceeds {MAX_DOCUMENT} bytes"));
                body.truncate(start);
                self.encoder.write(&event, id, &slot.form, &mut body);
            }
            if body.len() > self.request_size && !sent.is_empty() {
                body.truncate(start);
                self.window.0.truncate(known.max(place));
                break;
            }
            sent.push(Sent { place, event, size: body.len() - start });
        }
        (body, sent)
    }

    /// One request. Unless it fails, it has settled a document's fate or made the next request a smaller one.
    fn exchange(&mut self, entries: Events<'_>) -> Result<(), Failure> {
        let (body, sent) = self.compose(entries);
        match self.nodes.post(&body, sent.len()) {
            Ok(Reply::Items(items)) => {
                self.request_size = MAX_REQUEST.min(self.request_size.max(body.len()) / 8 * 9);
                self.take_items(&sent, &items)
            }
            Ok(Reply::TooLarge(words)) => {
                self.request_size = self.request_size.min(body.len() / 2);
                if let [lone] = &sent[..] { self.cut(lone, words) } else { Ok(()) }
            }
            Err(Miss { failure, is_set_up, may_be_too_large }) => {
                if may_be_too_large {
                    self.request_size = self.request_size.min(body.len() / 2);
                }
                Err(if is_set_up { self.set_up_pause.failure(failure.cause, failure.retry_after) } else { failure })
            }
        }
    }

    /// For a document that is too large by itself.
    fn cut(&mut self, document: &Sent<'_>, words: String) -> Result<(), Failure> {
        let form = &mut self.window.0[document.place].form;
        if form.shrink(document.size) {
            self.warnings.warn(format_args!("a record is cut, as {words}"));
            return Ok(());
        }
        // No limit is meant to be this low, so the record is tried whole when the limit has been mended.
        *form = Form::default();
        let cause = format!("{words}, for only {} bytes; raise the limit of the node or its proxy", document.size);
        Err(self.set_up_pause.failure(cause, None))
    }

    fn take_items(&mut self, sent: &[Sent<'_>], items: &[Item]) -> Result<(), Failure> {
        let mut working_indexes = HashSet::new();
        for (document, _) in sent.iter().zip(items).filter(|(_, item)| matches!(item.verdict(), Verdict::Stored)) {
            let index = self.encoder.index_of(&document.event);
            if !working_indexes.contains(index) {
                working_indexes.insert(index.to_owned());
            }
        }
        if !working_indexes.is_empty() {
            self.set_up_pause = SetUpPause::default();
        }
        let outcomes = sent.iter().zip(items).map(|(document, item)| self.take_item(document, item, &working_indexes));
        let mut hold_ups: Vec<_> = outcomes.filter_map(Result::err).collect();
        if hold_ups.len() < sent.len() {
            if !hold_ups.is_empty() {
                std::thread::sleep(BREATHER);
            }
            return Ok(());
        }
        // A node that has lost touch with its cluster answers like this too.
        self.nodes.move_on();
        let HoldUp { words, is_set_up } = hold_ups.swap_remove(0);
        Err(if is_set_up { self.set_up_pause.failure(words + MEND_INDEX, None) } else { Failure::new(words) })
    }

    /// Settles the document's fate or changes its form, or else tells why it has to wait.
    fn take_item(&mut self, document: &Sent<'_>, item: &Item, working: &HashSet<String>) -> Result<(), HoldUp> {
        let slot = &mut self.window.0[document.place];
        let index = self.encoder.index_of(&document.event);
        let hold_up = |is_set_up| Err(HoldUp { words: item.describe(index), is_set_up });
        // Such a document has only the keys that all have.
        let is_bare = slot.form.is_all_moved() || document.event.record.is_some_and(|r| r.fields().next().is_none());
        let change = match item.verdict() {
            Verdict::Stored => {
                slot.fate = Fate::Stored;
                return Ok(());
            }
            Verdict::Unavailable => return hold_up(false),
            Verdict::Misconfigured => return hold_up(true),
            Verdict::Unclear if !slot.is_at_fault && !working.contains(index) => return hold_up(true),
            Verdict::Unmappable if is_bare && item.blames_keys() => {
                slot.form = Form::default();
                return hold_up(true);
            }
            Verdict::TooLong => slot.form.shrink(document.size).then_some("a record is cut"),
            Verdict::Unclear | Verdict::Unmappable if is_bare => None,
            Verdict::Unclear | Verdict::Unmappable => {
                slot.is_at_fault |= working.contains(index);
                slot.form.move_fields(item.blamed_field()).then_some("a record's fields move into its message")
            }
        };
        match change {
            Some(change) => self.warnings.warn(format_args!("{change}, as {}", item.describe(index))),
            None => slot.fate = Fate::Rejected(item.describe(index)),
        }
        Ok(())
    }
}

impl Sink for Bulk {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        self.window.align(entries.clone().with_ids().map(|(_, id)| id));
        while receipt.settled == 0 {
            if is_interrupted() {
                return Ok(());
            }
            self.exchange(entries.clone())?;
            self.window.settle(receipt);
        }
        let is_all_rejected = receipt.rejected == receipt.settled;
        if std::mem::replace(&mut self.was_all_rejected, is_all_rejected) && is_all_rejected {
            return Err(Failure::new(format_args!("the cluster takes no records; {}", receipt.reason)));
        }
        Ok(())
    }

    fn give_up(&mut self) {
        self.window = Window::default();
    }
}
