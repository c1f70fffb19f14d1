//! Formats in the region are untrusted.

use fastrand::Rng;
use shmq_core::internal::{ALLOWANCE, Dialect, render};

fn rendered(format: &str, words: &[u64]) -> Vec<u8> {
    let arguments = words.iter().flat_map(|word| word.to_ne_bytes());
    let stored = Vec::from_iter(format.bytes().chain([0]).chain(arguments));
    let mut text = Vec::new();
    render(Dialect::Printf, &stored, &mut text);
    assert!(text.len() <= stored.len() + ALLOWANCE, "{format}");
    text
}

#[test]
fn what_makes_no_sense_is_shown_as_it_is() {
    assert_eq!(rendered("%d and %999999999d", &[1, 2]), b"1 and %999999999d");
    assert_eq!(rendered("%d and %d and %s", &[1]), b"1 and %d and %s");
    assert_eq!(rendered("%s!", &[u64::MAX]), b"%s!");
    assert_eq!(rendered("%n %", &[8]), b"%n %");
}

#[test]
fn widths_and_precisions_are_bounded() {
    for amount in [i32::MAX as u64, i32::MIN as u64] {
        for format in ["%*d", "%.*d", "%.*f", "%.*e", "%.*g"] {
            assert!(!rendered(&format.repeat(1000), &[amount, f64::MAX.to_bits()].repeat(1000)).is_empty());
        }
    }
}

#[test]
fn any_format_with_any_arguments_gives_bounded_text() {
    for seed in 0..20_000 {
        let mut random = Rng::with_seed(seed);
        let letters = b"%%%%%%**..-+ #00149hlzdiuoxXfeEgGcspn";
        let format: String = (0..random.usize(..30)).map(|_| char::from(*random.choice(letters).unwrap())).collect();
        let words: Vec<_> = (0..random.usize(..10)).map(|_| random.u64(..) >> random.u8(..64)).collect();
        rendered(&format, &words);
    }
}

#[test]
fn every_group_of_four_digits_comes_out_right() {
    for value in (0..10_000).flat_map(|group| [group, group * 10_000, group * 10_001]) {
        assert_eq!(rendered("%d", &[value]), value.to_string().as_bytes());
    }
}
