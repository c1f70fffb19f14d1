//! Cutting bytes that may be UTF-8.

/// The longest start of `bytes` that is `room` long at most and splits no UTF-8 character.
#[inline]
pub fn start_of(bytes: &[u8], room: usize) -> &[u8] {
    let is_boundary = |&end: &usize| bytes.get(end).is_none_or(|byte| byte & 0xC0 != 0x80);
    let room = room.min(bytes.len());
    &bytes[..(room.saturating_sub(3)..=room).rev().find(is_boundary).unwrap_or(room)]
}
