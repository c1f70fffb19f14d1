//! `--grep`: a regular expression for messages, which are any bytes.

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::ast::{self, Ast, ClassSetItem, Literal, LiteralKind};
use shmq_text::value::show_size;

const MAX_LENGTH: usize = 16 << 10;
const MAX_COMPILED_SIZE: usize = 10 << 20;

#[derive(Clone)]
pub struct Pattern(Regex);

impl Pattern {
    /// As in journalctl, case counts only if the pattern has a capital letter.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_LENGTH {
            return Err(format!("it has {} bytes; give {MAX_LENGTH} at most", text.len()));
        }
        let tree = ast::parse::Parser::new().parse(text).map_err(|error| {
            let cause = error.kind();
            let place = error.span().start.column;
            format!("{cause}, at character {place}; put a backslash before a sign that stands for itself")
        })?;
        let has_capital = ast::visit(&tree, FindCapital).is_err();
        let built = RegexBuilder::new(text).case_insensitive(!has_capital).size_limit(MAX_COMPILED_SIZE).build();
        built.map(Self).map_err(|error| match error {
            regex::Error::CompiledTooBig(limit) => {
                format!("it would compile to more than {}; use smaller counts of repetition", show_size(limit as u64))
            }
            // The lines before the last repeat the pattern.
            error => error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").into(),
        })
    }

    #[inline]
    pub fn is_match(&self, message: &[u8]) -> bool {
        self.0.is_match(message) || !is_ascii(message) && self.is_match_when_repaired(message)
    }

    /// `.` matches characters only, so `a.*b` would not get past a byte that is not UTF-8.
    fn is_match_when_repaired(&self, message: &[u8]) -> bool {
        str::from_utf8(message).is_err() && self.0.is_match(String::from_utf8_lossy(message).as_bytes())
    }
}

/// As `<[u8]>::is_ascii`, which took a tenth of a search: it goes through a message's end byte by byte.
#[inline]
fn is_ascii(bytes: &[u8]) -> bool {
    let Some(&last) = bytes.last_chunk() else { return bytes.is_ascii() };
    let chunks = bytes.as_chunks().0.iter().map(|&chunk| u128::from_ne_bytes(chunk));
    chunks.fold(u128::from_ne_bytes(last), |bits, chunk| bits | chunk) & u128::from_ne_bytes([0x80; 16]) == 0
}

/// Fails at the first capital that stands for itself, as those of `\S` and `\xFF` do not.
struct FindCapital;

fn refuse_capital(literal: &Literal) -> Result<(), ()> {
    if literal.kind == LiteralKind::Verbatim && literal.c.is_uppercase() { Err(()) } else { Ok(()) }
}

impl ast::Visitor for FindCapital {
    type Output = ();
    type Err = ();

    fn finish(self) -> Result<(), ()> {
        Ok(())
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), ()> {
        match node {
            Ast::Literal(literal) => refuse_capital(literal),
            _ => Ok(()),
        }
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), ()> {
        match item {
            ClassSetItem::Literal(literal) => refuse_capital(literal),
            ClassSetItem::Range(range) => refuse_capital(&range.start).and(refuse_capital(&range.end)),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finds(pattern: &str, message: impl AsRef<[u8]>) -> bool {
        Pattern::parse(pattern).unwrap().is_match(message.as_ref())
    }

    #[test]
    fn case_counts_only_with_a_capital_that_stands_for_itself() {
        assert!(finds("error", "an ERROR") && finds("école", "ÉCOLE") && finds(r"e\S+\x52", "ERROr"));
        assert!(!finds("Error", "an ERROR") && !finds("[A-Z]", "error") && !finds("(?-i)error", "ERROR"));
        assert!(finds("(?i)Error", "an ERROR"));
    }

    #[test]
    fn bytes_that_are_not_utf8_are_no_obstacle() {
        assert!(finds("caf. au.*lait", b"caf\xe9 au \xff lait") && finds(r"caf(?-u:\xe9)", b"caf\xe9"));
        assert!(!finds("café", b"caf\xe9"));
        for (length, place) in (1..50).flat_map(|length| (0..length).map(move |place| (length, place))) {
            let mut message = vec![b'a'; length];
            message[place] = 0xe9;
            assert!(!is_ascii(&message) && is_ascii(&message[..place]), "{place} of {length}");
        }
    }
}
