//! What holds for the masking of any bytes. The fuzzer runs this too.

use std::sync::LazyLock;

use serde_json::Value;

use super::search::{Masking, Redactor, Spans};
use super::{MAX_MASKS, json};

static REDACTOR: LazyLock<Redactor> =
    LazyLock::new(|| Redactor::new(&["pw".into()], &[r"t=(\S+)".into(), "7+".into()]).unwrap().unwrap());

/// Whether a secret is left in `value`, as a JSON parser sees it.
fn has_secret(value: &Value) -> bool {
    let is_masked = |value: &Value| ["[redacted]", "*", ""].iter().any(|mask| value == mask);
    match value {
        Value::String(text) => text.contains('7'),
        Value::Array(items) => items.iter().any(has_secret),
        Value::Object(members) => members.iter().any(|(key, value)| {
            key.contains('7') || if key.eq_ignore_ascii_case("pw") { !is_masked(value) } else { has_secret(value) }
        }),
        _ => false,
    }
}

pub fn check(input: &[u8]) {
    let (mut spans, mut out) = (Spans::default(), Vec::new());
    let mut masking = Masking { redactor: &REDACTOR, spans: &mut spans, room: MAX_MASKS };
    let text = if masking.text(input, &mut out) { &out } else { input };
    assert!(!text.contains(&b'7') && text.len() <= input.len() + MAX_MASKS);

    if let (true, Ok(before)) = (json::is_compound(input), serde_json::from_slice::<Value>(input)) {
        out.clear();
        let has_masked = json::mask(&mut masking, input, &mut out);
        let after: Value = serde_json::from_slice(&out).unwrap();
        assert!(!has_secret(&after) && (has_masked || out == input && !has_secret(&before)), "{after}");
    }
}

#[test]
fn seeded_texts_and_values_keep_no_secret() {
    const WORDS: [&str; 16] =
        ["pw", "PW", "t=", "=", ":", " ", "\"", "'", "\\", "{", "]", "(", "7", "é", "\n", "Bearer "];
    fn text(random: &mut fastrand::Rng) -> String {
        (0..random.usize(..8)).map(|_| random.choice(WORDS).unwrap()).collect()
    }
    fn value(random: &mut fastrand::Rng, depth: u8) -> Value {
        match random.u8(..if depth < 4 { 5 } else { 3 }) {
            0 => random.u8(..).into(),
            1 | 2 => text(random).into(),
            3 => (0..random.usize(..4)).map(|_| value(random, depth + 1)).collect(),
            _ => (0..random.usize(..4))
                .map(|_| (if random.bool() { "Pw".into() } else { text(random) }, value(random, depth + 1)))
                .collect(),
        }
    }
    for seed in 0..3000 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let value = value(random, 0);
        [text(random), value.to_string(), format!("{value:#}")].iter().for_each(|input| check(input.as_bytes()));
    }
}
