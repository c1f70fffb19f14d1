//! The secrets that `expand` has put into the configuration, and masking them in text that leaves the daemon.
//!
//! Such text seldom has a secret as it was given: an error escapes it, a URL is taken apart, and a
//! collector's answer is cut short. So each secret is known in several spellings, and any run of
//! [`RUN`] bytes from one of them is masked. Case and backslashes are left out of the comparison.

use std::collections::BTreeSet;
use std::sync::Mutex;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use shmq_text::escape::Escaped;

use crate::mutex::lock;

const MASK: &str = "***";
/// A piece of a secret is masked if it has this many bytes. A shorter secret is masked where it is whole.
const RUN: usize = 8;
/// A secret that is shorter still is masked only where it stands as a word, or no message could be read.
const SHORTEST_WITHIN_WORD: usize = 4;
/// As many secrets of earlier configurations stay masked, for the sinks that are still finishing with them.
const MAX_RETIRED: usize = 64;
/// What a URL does not have as it is.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

static SECRETS: Mutex<Secrets> = Mutex::new(Secrets::new());

/// Has [`mask`] hide `secret` from now on.
pub fn add(secret: &str) {
    lock(&SECRETS).add(secret);
}

/// Tells that the configuration that was read last is in force, so that rotated secrets do not pile up.
pub fn retire_unused() {
    lock(&SECRETS).retire_unused();
}

/// `text` with `***` in place of each secret.
pub fn mask(text: &str) -> String {
    lock(&SECRETS).mask(text)
}

/// Up to [`RUN`] bytes, filled up with zeros, and their number.
type Run = ([u8; RUN], u8);

fn run_of(bytes: &[u8]) -> Run {
    let mut run = [0; RUN];
    run[..bytes.len()].copy_from_slice(bytes);
    (run, bytes.len() as u8)
}

struct Secrets {
    /// Those that have been added since a configuration was last put in force.
    added: BTreeSet<String>,
    /// The others, newest first.
    earlier: Vec<String>,
    runs: BTreeSet<Run>,
}

impl Secrets {
    const fn new() -> Self {
        Self { added: BTreeSet::new(), earlier: Vec::new(), runs: BTreeSet::new() }
    }

    fn add(&mut self, secret: &str) {
        if self.added.insert(secret.into()) {
            self.runs.extend(runs_of(secret));
        }
    }

    fn retire_unused(&mut self) {
        let in_force = std::mem::take(&mut self.added);
        let mut retired = std::mem::take(&mut self.earlier);
        retired.retain(|secret| !in_force.contains(secret));
        let has_too_many = retired.len() > MAX_RETIRED;
        self.earlier = in_force.into_iter().chain(retired.into_iter().take(MAX_RETIRED)).collect();
        if has_too_many {
            self.runs = self.earlier.iter().flat_map(|secret| runs_of(secret)).collect();
        }
    }

    fn mask(&self, text: &str) -> String {
        if self.runs.is_empty() {
            return text.into();
        }
        let (offsets, bytes): (Vec<_>, Vec<_>) = comparable(text).unzip();
        let is_in_word =
            |index: Option<usize>| index.and_then(|at| bytes.get(at)).is_some_and(u8::is_ascii_alphanumeric);
        let mut is_secret = vec![false; text.len()];
        for start in 0..bytes.len() {
            for end in start + 1..=bytes.len().min(start + RUN) {
                let may_be_masked =
                    end - start >= SHORTEST_WITHIN_WORD || !is_in_word(start.checked_sub(1)) && !is_in_word(Some(end));
                if may_be_masked && self.runs.contains(&run_of(&bytes[start..end])) {
                    is_secret[offsets[start]..=offsets[end - 1]].fill(true);
                }
            }
        }
        let mut masked = String::new();
        let mut was_hidden = false;
        for (offset, letter) in text.char_indices() {
            let is_hidden = is_secret[offset..offset + letter.len_utf8()].contains(&true);
            if !is_hidden {
                masked.push(letter);
            } else if !was_hidden {
                masked += MASK;
            }
            was_hidden = is_hidden;
        }
        masked
    }
}

/// The bytes of `text` as they are compared, each with its offset.
fn comparable(text: &str) -> impl Iterator<Item = (usize, u8)> {
    text.bytes().map(|byte| byte.to_ascii_lowercase()).enumerate().filter(|&(_, byte)| byte != b'\\')
}

fn runs_of(secret: &str) -> Vec<Run> {
    let mut runs = Vec::new();
    for spelling in spellings(secret.trim()) {
        let bytes: Vec<_> = comparable(&spelling).map(|(_, byte)| byte).collect();
        runs.extend(bytes.windows(bytes.len().clamp(1, RUN)).map(run_of));
    }
    runs
}

/// `secret` as messages, JSON, URLs and HTTP's basic authentication write it.
fn spellings(secret: &str) -> BTreeSet<String> {
    let unquoted = |quoted: String| quoted[1..quoted.len() - 1].to_owned();
    let decoded = percent_decode_str(secret).decode_utf8_lossy();
    let mut spellings = BTreeSet::from([
        secret.into(),
        Escaped(secret.as_bytes()).to_string(),
        unquoted(format!("{secret:?}")),
        unquoted(serde_json::Value::from(secret).to_string()),
        utf8_percent_encode(secret, RESERVED).to_string(),
        decoded.to_string(),
    ]);
    spellings.extend([secret, &decoded].into_iter().flat_map(in_base64));
    spellings
}

/// The digits that depend on `secret` alone, for each of the three places where it may begin in a group.
fn in_base64(secret: &str) -> impl Iterator<Item = String> {
    (0..3).filter_map(|before: usize| {
        let bytes = [&[0; 2][..before], secret.as_bytes()].concat();
        let own_digits = (before * 8).div_ceil(6)..bytes.len() * 8 / 6;
        let digits = BASE64_STANDARD_NO_PAD.encode(&bytes).get(own_digits)?.to_owned();
        (digits.len() >= SHORTEST_WITHIN_WORD).then_some(digits)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(secret: &str, text: &str) -> String {
        let mut secrets = Secrets::new();
        secrets.add(secret);
        secrets.mask(text)
    }

    #[test]
    fn a_secret_is_masked_however_it_is_spelled() {
        let secret = "a\"b/c\nd\u{1b}é f\\G";
        let json = serde_json::Value::from(secret).to_string().replace('/', "\\/");
        let twice = format!("{:?}", Escaped(secret.as_bytes()).to_string());
        let encoded = format!("\"{}\"", utf8_percent_encode(secret, RESERVED));
        for text in [format!("\"{secret}\""), format!("{secret:?}").to_ascii_uppercase(), json, twice, encoded] {
            assert_eq!(masked(secret, &text), "\"***\"", "{text}");
        }
    }

    #[test]
    fn a_password_is_masked_in_basic_authentication_after_any_user() {
        for user in ["a", "ab", "abc"] {
            let digits = BASE64_STANDARD_NO_PAD.encode(format!("{user}:open sesame"));
            let left = masked("open%20sesame", &digits);
            assert!(left.contains(MASK) && left.len() <= MASK.len() + 7, "{digits} became {left}");
        }
    }

    #[test]
    fn pieces_are_masked_and_other_text_stays() {
        assert_eq!(masked("0123456789abcdef", "bad token 0123456789a"), "bad token ***");
        assert_eq!(masked("0123456789abcdef", "0123456 é \\n"), "0123456 é \\n");
        assert_eq!(masked("pin4", "xpin4x pin"), "x***x pin");
        assert_eq!(masked("on", "on one connection"), "*** one connection");
        assert_eq!(masked(" \n", "a b"), "a b");
    }

    #[test]
    fn only_long_retired_secrets_are_forgotten() {
        let mut secrets = Secrets::new();
        for round in 0..=MAX_RETIRED + 1 {
            secrets.add("constant");
            secrets.add(&format!("t{round:04}"));
            secrets.retire_unused();
        }
        assert_eq!(secrets.mask("constant t0000 t0001 t0065"), "*** t0000 *** ***");
    }
}
