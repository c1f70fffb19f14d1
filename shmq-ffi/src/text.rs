//! Fitting text into a limited room.

/// The first `most` bytes, or up to three fewer so as not to end within a UTF-8 character.
pub(crate) fn start_of(text: &[u8], most: usize) -> &[u8] {
    let starts_character = |&end: &usize| text.get(end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (most.saturating_sub(3)..=most).rev().find(starts_character);
    text.get(..end.unwrap_or(most)).unwrap_or(text)
}
