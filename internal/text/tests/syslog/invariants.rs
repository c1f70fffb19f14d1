//! What holds of the parser for any input. The fuzz target uses this too.

use shmq_text::syslog::{Message, without_terminator};

pub fn check(input: &[u8]) {
    let Some(message) = Message::parse(input) else { return };
    assert!(message.tag.len() <= shmq_core::Origin::MAX_TAG);
    assert!(without_terminator(input).ends_with(message.text));
    // The parts lie in the input in their order, and do not overlap.
    let mut end = input.as_ptr_range().start;
    for part in [message.time, message.host, message.tag, message.procid, message.msgid, message.text] {
        if !part.is_empty() {
            assert!(part.as_ptr_range().start >= end && part.as_ptr_range().end <= input.as_ptr_range().end);
            end = part.as_ptr_range().end;
        }
    }
    let mut fields = 0;
    message.structured.fields(&mut Vec::new(), |key, value| {
        assert!(!key.is_empty() && key.len() + value.len() < input.len());
        fields += 1;
    });
    assert_eq!(fields == 0, message.structured.is_empty());
}
