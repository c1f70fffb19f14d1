//! What holds for the parser of `${...}`, whatever the text. The fuzzer checks it too.

use super::syntax::{Piece, parse};

/// `pieces` as they would be written, with every dollar of their text doubled.
pub fn write(pieces: &[Piece<'_>]) -> String {
    let write_one = |piece: &Piece<'_>| match piece {
        Piece::Text(text) => text.replace('$', "$$"),
        Piece::Variable { name, default: None } => format!("${{{name}}}"),
        Piece::Variable { name, default: Some(default) } => format!("${{{name}:-{}}}", write(default)),
        Piece::File { path } => format!("${{file:{}}}", write(path)),
    };
    pieces.iter().map(write_one).collect()
}

pub fn check(text: &str) {
    let escaped = text.replace('$', "$$");
    let pieces = parse(&escaped).expect("any text can be written");
    assert!(pieces.iter().all(|piece| matches!(piece, Piece::Text(_))), "{text:?}");
    assert_eq!(write(&pieces), escaped);

    let Ok(pieces) = parse(text) else { return assert!(text.contains("${"), "{text:?} is refused") };
    let written = write(&pieces);
    assert_eq!(written.replace('$', ""), text.replace('$', ""), "more than dollars has changed");
    assert_eq!(parse(&written).map(|again| write(&again)), Ok(written.clone()), "{text:?}");
}
