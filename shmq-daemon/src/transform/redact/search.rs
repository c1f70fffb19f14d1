//! Finding secrets in text: the matches of patterns, and the values that follow named keys.

use std::ops::Range;

use memchr::memmem::Finder;
use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::literal::Extractor;

const MASK: &[u8] = b"[redacted]";
/// Stands in once a record has grown as much as it may.
const SHORT_MASK: &[u8] = b"*";
/// Some loggers colour their keys.
const COLOUR: &str = r"(?:\x1b\[[0-9;]{0,16}m)?";
/// The words that come before the secret in an `Authorization` header.
const SCHEMES: [&str; 6] = ["apikey", "basic", "bearer", "digest", "negotiate", "token"];
const MAX_RULES: usize = 256;
const MAX_TEXT: usize = 4096;
/// The memory that one compiled pattern may take, and all of them together.
const MAX_COMPILED: usize = 4 << 20;
const MAX_ALL_COMPILED: usize = 64 << 20;

#[derive(Debug)]
struct Keys {
    /// A key in text, up to the sign that its value follows.
    in_text: Regex,
    /// A field's name that is a key, or ends in one after a dot, a dash or an underscore.
    as_name: Regex,
}

#[derive(Debug)]
pub struct Redactor {
    keys: Option<Keys>,
    patterns: Vec<Regex>,
    /// If every match of each pattern begins with a fixed text, as is usual: those. Looking for them is far cheaper.
    starts: Option<Vec<Finder<'static>>>,
}

/// The error does not repeat the pattern, which may be a secret itself.
fn compile(pattern: &str, limit: usize) -> Result<Regex, String> {
    RegexBuilder::new(pattern).size_limit(limit).build().map_err(|error| match error {
        regex::Error::Syntax(text) => format!("is wrong: {}", text.rsplit("error: ").next().unwrap_or_default()),
        _ => format!("would take over {} KiB; use smaller counts, or (?-u) for ASCII classes", limit >> 10),
    })
}

/// The text that every match of `pattern` begins with, unless `make_valid` could bring that about.
fn start_of(pattern: &Regex) -> Option<Finder<'static>> {
    let prefixes = Extractor::new().extract(&ParserBuilder::new().utf8(false).build().parse(pattern.as_str()).ok()?);
    let start = prefixes.longest_common_prefix().filter(|start| !start.is_empty() && !start.contains(&b'?'))?;
    Some(Finder::new(start).into_owned())
}

impl Redactor {
    /// `None` if there is nothing to look for.
    pub fn new(keys: &[String], patterns: &[String]) -> Result<Option<Self>, String> {
        for (noun, texts) in [("key", keys), ("pattern", patterns)] {
            if texts.len() > MAX_RULES {
                return Err(format!("there are {} {noun}s; give {MAX_RULES} at most", texts.len()));
            }
            if let Some(at) = texts.iter().position(|text| !(1..=MAX_TEXT).contains(&text.len())) {
                return Err(format!("{noun} {} has {} bytes; give 1 to {MAX_TEXT}", at + 1, texts[at].len()));
            }
        }
        let limit = MAX_COMPILED.min(MAX_ALL_COMPILED / patterns.len().max(1));
        let compile_one =
            |(at, text): (usize, &String)| compile(text, limit).map_err(|why| format!("pattern {} {why}", at + 1));
        let patterns: Vec<_> = patterns.iter().enumerate().map(compile_one).collect::<Result<_, _>>()?;
        let starts = patterns.iter().map(start_of).collect();
        if keys.is_empty() {
            return Ok((!patterns.is_empty()).then_some(Self { keys: None, patterns, starts }));
        }
        let any = keys.iter().map(|key| regex::escape(key.trim())).collect::<Vec<_>>().join("|");
        let of_keys =
            |pattern: String| compile(&pattern, MAX_COMPILED).map_err(|_| "the keys are too long; give fewer");
        let in_text = of_keys(format!(r#"(?i:{any})(?:\\{{0,8}}["'])?\]?{COLOUR}[ \t]*(?:=>|[:=]){COLOUR}[ \t]*"#))?;
        let as_name = of_keys(format!(r"(?:^|(?-u:[\W_]))(?i:{any})$"))?;
        Ok(Some(Self { keys: Some(Keys { in_text, as_name }), patterns, starts }))
    }

    pub(super) fn is_secret_key(&self, name: &[u8]) -> bool {
        self.keys.as_ref().is_some_and(|keys| keys.as_name.is_match(name))
    }

    #[inline]
    fn may_match(&self, text: &[u8]) -> bool {
        self.starts.as_ref().is_none_or(|starts| starts.iter().any(|start| start.find(text).is_some()))
    }

    fn find_matches(&self, text: &[u8], found: &mut Vec<Range<usize>>) {
        for pattern in self.patterns.iter().filter(|pattern| pattern.is_match(text)) {
            let secret = |groups: regex::bytes::Captures<'_>| {
                groups.iter().skip(1).flatten().next().or(groups.get(0)).map(|found| found.range())
            };
            found.extend(pattern.captures_iter(text).filter_map(secret));
        }
    }

    #[inline]
    fn find_values(&self, text: &[u8], found: &mut Vec<Range<usize>>) {
        let Some(keys) = &self.keys else { return };
        let mut from = 0;
        while let Some(key) = keys.in_text.find_at(text, from) {
            from = key.start() + 1;
            if begins_word(&text[..key.start()]) {
                let is_in_query = matches!(text[..key.start()], [.., b'?' | b'&']);
                let value = value_in(key.as_bytes(), &text[key.end()..], is_in_query);
                from = key.end() + value.end;
                found.push(key.end() + value.start..from);
            }
        }
    }
}

fn begins_word(before: &[u8]) -> bool {
    match before {
        // An escape of JSON's, of a URL's or of a terminal's ends in a letter or a digit.
        [] | [.., b'\\', b'n' | b'r' | b't'] | [.., b'\\', b'u', _, _, _, _] | [.., b'%', _, _] => true,
        [start @ .., b'm'] if start.iter().rev().take(18).any(|&byte| byte == 0x1B) => true,
        [.., last] => !last.is_ascii_alphanumeric(),
    }
}

/// Where the value is in `rest`, which follows `key` and its sign. When in doubt it is taken to go further.
fn value_in(key: &[u8], rest: &[u8], is_in_query: bool) -> Range<usize> {
    let until = |from: usize, ends: &[u8]| from + rest[from..].iter().take_while(|byte| !ends.contains(byte)).count();
    let escapes = rest.iter().take_while(|&&byte| byte == b'\\').count();
    let prefix = if matches!(rest, [b'b' | b'u', b'\'' | b'"', ..]) { 1 } else { escapes };
    match (rest.get(prefix), key.trim_ascii_end()) {
        (Some(&quote @ (b'"' | b'\'')), _) => prefix + 1..end_of_quoted(rest, prefix + 1, quote, escapes),
        (Some(b'[' | b'{' | b'('), _) if prefix == 0 => 0..end_of_brackets(rest),
        (_, [.., b'"' | b'\'', b':']) => 0..until(0, b",}]\r\n"),
        // A header, or YAML.
        (_, [.., b':']) => 0..until(0, b"\r\n"),
        _ if is_in_query => 0..until(0, b"& \t\r\n"),
        _ => {
            let word = until(0, b" \t\r\n");
            let is_scheme = SCHEMES.iter().any(|scheme| rest[..word].eq_ignore_ascii_case(scheme.as_bytes()));
            0..if is_scheme && rest.get(word) == Some(&b' ') { until(word + 1, b" \t\r\n") } else { word }
        }
    }
}

/// Where the text from `start` on ends, if its opening `quote` had `escapes` backslashes, as in JSON within a string.
pub(super) fn end_of_quoted(text: &[u8], start: usize, quote: u8, escapes: usize) -> usize {
    let mut backslashes = 0;
    for (at, &byte) in text.iter().enumerate().skip(start) {
        // At that depth a backslash of the text itself is written with twice as many as there are levels.
        if byte == quote && backslashes % (2 * escapes + 2) == escapes {
            return at - escapes;
        }
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
    }
    text.len()
}

/// Where the bracket that `text` begins with is closed.
pub(super) fn end_of_brackets(text: &[u8]) -> usize {
    let (mut depth, mut at) = (0_usize, 0);
    while let Some(&byte) = text.get(at) {
        at += 1;
        match byte {
            b'[' | b'{' | b'(' => depth += 1,
            b']' | b'}' | b')' if depth <= 1 => return at,
            b']' | b'}' | b')' => depth -= 1,
            b'"' | b'\'' => at = end_of_quoted(text, at, byte, 0) + 1,
            _ => {}
        }
    }
    text.len()
}

/// Where the secrets of one text are, and a copy of it to search.
#[derive(Default)]
pub(super) struct Spans {
    found: Vec<Range<usize>>,
    copy: Vec<u8>,
}

/// A redactor at work on one record. Each method appends to `out` only if it masks something, and tells whether it has.
pub(super) struct Masking<'a> {
    pub(super) redactor: &'a Redactor,
    pub(super) spans: &'a mut Spans,
    /// The bytes by which the record may still grow.
    pub(super) room: usize,
}

impl Masking<'_> {
    #[inline]
    pub(super) fn text(&mut self, text: &[u8], out: &mut Vec<u8>) -> bool {
        self.search(text);
        !self.spans.found.is_empty() && self.replace(text, out)
    }

    /// For the `value` of a field. A pattern is also tried on the pair, as a line would have it.
    pub(super) fn value(&mut self, key: &[u8], value: &[u8], out: &mut Vec<u8>) -> bool {
        if self.redactor.is_secret_key(key) {
            self.spans.found.clear();
            self.spans.found.push(0..value.len());
            return self.replace(value, out);
        }
        self.search(value);
        let Spans { found, copy } = &mut *self.spans;
        let forms: [[&[u8]; 3]; 2] = [[b"", b"=", b""], [b"\"", b"\":\"", b"\""]];
        for [before, between, after] in forms.into_iter().filter(|_| !self.redactor.patterns.is_empty()) {
            let known = found.len();
            copy.clear();
            [before, key, between, value, after].iter().for_each(|part| copy.extend_from_slice(part));
            if self.redactor.may_match(copy) {
                make_valid(copy);
                self.redactor.find_matches(copy, found);
            }
            let in_value = |at: usize| at.saturating_sub(before.len() + key.len() + between.len()).min(value.len());
            found[known..].iter_mut().for_each(|span| *span = in_value(span.start)..in_value(span.end));
        }
        self.replace(value, out)
    }

    #[inline]
    fn search(&mut self, text: &[u8]) {
        let Spans { found, copy } = &mut *self.spans;
        found.clear();
        self.redactor.find_values(text, found);
        if !self.redactor.may_match(text) {
            return;
        }
        let text = if text.is_ascii() || str::from_utf8(text).is_ok() {
            text
        } else {
            text.clone_into(copy);
            make_valid(copy);
            copy
        };
        self.redactor.find_matches(text, found);
    }

    /// What stands for a secret of `len` bytes, which are one at least.
    pub(super) fn mask_for(&mut self, len: usize) -> &'static [u8] {
        let left = self.room.checked_sub(MASK.len().saturating_sub(len));
        self.room = left.unwrap_or(self.room);
        if left.is_some() { MASK } else { SHORT_MASK }
    }

    fn replace(&mut self, text: &[u8], out: &mut Vec<u8>) -> bool {
        let mut found = std::mem::take(&mut self.spans.found);
        found.retain(|span| !span.is_empty());
        found.sort_unstable_by_key(|span| span.start);
        found.dedup_by(|next, span| {
            let overlaps = next.start <= span.end;
            if overlaps {
                span.end = span.end.max(next.end);
            }
            overlaps
        });
        let mut done = 0;
        for span in &found {
            out.extend_from_slice(&text[done..span.start]);
            out.extend_from_slice(self.mask_for(span.len()));
            done = span.end;
        }
        if done != 0 {
            out.extend_from_slice(&text[done..]);
        }
        self.spans.found = found;
        done != 0
    }
}

/// Puts `?` for each byte that is not UTF-8. Otherwise `\S+` would end there, and leave the rest of a secret.
fn make_valid(mut text: &mut [u8]) {
    while let Err(error) = str::from_utf8(text) {
        text = &mut text[error.valid_up_to()..];
        text[0] = b'?';
    }
}
