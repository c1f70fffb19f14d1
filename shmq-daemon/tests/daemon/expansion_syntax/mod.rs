//! The parser of `${...}`, on seeded random texts.

mod invariants;
#[path = "../../../src/config/expand/syntax.rs"]
mod syntax;

use fastrand::Rng;

use syntax::{Piece, parse};

/// Pieces as the parser cuts them: a text ends before each dollar and brace.
fn random_pieces(random: &mut Rng, depth: usize) -> Vec<Piece<'static>> {
    let mut pieces = Vec::new();
    for _ in 0..random.usize(1..4) {
        let name = *random.choice(&["A", "_", "file_1", "HOSTNAME"]).unwrap();
        match random.usize(..if depth == 0 { 4 } else { 6 }) {
            0 => pieces.push(Piece::Text("$")),
            1 => pieces.extend([Piece::Text("{tag"), Piece::Text("}.log")]),
            2 => pieces.extend([Piece::Text("$"), Piece::Text("é:- \n")]),
            3 => pieces.push(Piece::Variable { name, default: None }),
            4 => pieces.push(Piece::Variable { name, default: Some(random_pieces(random, depth - 1)) }),
            _ => pieces.push(Piece::File { path: random_pieces(random, depth - 1) }),
        }
    }
    pieces
}

#[test]
fn what_is_written_is_read_back() {
    for seed in 0..5000 {
        let pieces = random_pieces(&mut Rng::with_seed(seed), 5);
        assert_eq!(parse(&invariants::write(&pieces)), Ok(pieces), "seed {seed}");
    }
}

#[test]
fn any_text_is_refused_or_read_without_loss() {
    let words = ["$", "${", "${A", "${A:-", "${file:", "}", "}", "{", ":", "-", "A", "1", "é", " ", "\0"];
    let mut with_references = 0;
    for seed in 0..50_000 {
        let mut random = Rng::with_seed(seed);
        let text: String = (0..random.usize(..10)).map(|_| *random.choice(&words).unwrap()).collect();
        invariants::check(&text);
        let has_reference = |pieces: Vec<Piece<'_>>| pieces.iter().any(|piece| !matches!(piece, Piece::Text(_)));
        with_references += usize::from(parse(&text).is_ok_and(has_reference));
    }
    assert!(with_references > 1000, "{with_references}");
}

#[test]
fn nesting_has_a_bound() {
    let nested = |depth| "${A:-".repeat(depth) + &"}".repeat(depth);
    assert!(parse(&nested(8)).is_ok());
    assert!([9, 100_000].iter().all(|&depth| parse(&nested(depth)).is_err_and(|cause| cause.contains("too deep"))));
}
