//! Masking within a field's JSON, which stays JSON and keeps all else as it was written.

use serde::de::IgnoredAny;

use super::search::{Masking, end_of_brackets, end_of_quoted};

/// Whether `value` is a sound object, array or string.
pub(super) fn is_compound(value: &[u8]) -> bool {
    matches!(value.trim_ascii_start(), [b'{' | b'[' | b'"', ..]) && serde_json::from_slice::<IgnoredAny>(value).is_ok()
}

/// The length of the value that `json` begins with.
fn value_len(json: &[u8]) -> usize {
    match json {
        [b'"', ..] => json.len().min(end_of_quoted(json, 1, b'"', 0) + 1),
        [b'{' | b'[', ..] => end_of_brackets(json),
        _ => json.iter().take_while(|byte| !b",]} \t\r\n".contains(byte)).count(),
    }
}

/// What a string stands for, or any other token itself.
fn text_of(token: &[u8]) -> std::borrow::Cow<'_, [u8]> {
    match token {
        [b'"', inside @ .., b'"'] if inside.contains(&b'\\') => {
            serde_json::from_slice::<String>(token).map_or(inside.into(), |text| text.into_bytes().into())
        }
        [b'"', inside @ .., b'"'] => inside.into(),
        _ => token.into(),
    }
}

/// Appends `json`, which `is_compound`, to `out`, and tells whether anything in it is masked.
pub(super) fn mask(masking: &mut Masking<'_>, mut json: &[u8], out: &mut Vec<u8>) -> bool {
    let mut has_masked = false;
    let mut masked = Vec::new();
    // The key of the value that comes next.
    let mut key = None::<std::borrow::Cow<'_, [u8]>>;
    while let Some(&first) = json.first() {
        let is_secret = key.as_ref().is_some_and(|key| masking.redactor.is_secret_key(key));
        if b":,]} \t\r\n".contains(&first) || b"{[".contains(&first) && !is_secret {
            key.take_if(|_| b"{[".contains(&first));
            out.push(first);
            json = &json[1..];
            continue;
        }
        let (token, rest) = json.split_at(value_len(json));
        let text = text_of(token);
        masked.clear();
        let is_masked = match key.take() {
            Some(key) => masking.value(&key, &text, &mut masked),
            None => masking.text(&text, &mut masked),
        };
        if is_masked {
            let _ = serde_json::to_writer(&mut *out, &String::from_utf8_lossy(&masked));
            // A number has gained quotes.
            masking.room = masking.room.saturating_sub(2);
        } else {
            out.extend_from_slice(token);
        }
        has_masked |= is_masked;
        key = rest.trim_ascii_start().starts_with(b":").then_some(text);
        json = rest;
    }
    has_masked
}
