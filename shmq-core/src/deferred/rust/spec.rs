//! What a placeholder asks for. The macros and the renderer read it with the same code.

use crate::deferred::ALLOWANCE;

#[derive(Clone, Copy)]
pub(super) enum Align {
    Left,
    Centre,
    Right,
}

#[derive(Clone, Copy)]
pub(super) enum Notation {
    Display,
    Debug,
    Binary,
    Octal,
    LowerHex,
    UpperHex,
    /// One of the letters that only fmt has.
    Other(u8),
}

/// `[:[[fill]align][+][#][0][width][.precision][?|b|o|x|X]]}`, with numbers up to [`ALLOWANCE`].
/// By fmt's rules there are more signs and letters.
#[derive(Clone, Copy)]
pub struct Spec<'a> {
    /// One character.
    pub(super) fill: &'a [u8],
    pub(super) align: Option<Align>,
    /// What goes ahead of a number that is not negative.
    pub(super) sign: Option<u8>,
    pub(super) is_alternate: bool,
    pub(super) pads_with_zeros: bool,
    pub(super) width: usize,
    pub(super) precision: Option<usize>,
    pub(super) notation: Notation,
}

impl<'a> Spec<'a> {
    /// That of `{}`.
    pub(super) const BARE: Self = Self {
        fill: b" ",
        align: None,
        sign: None,
        is_alternate: false,
        pads_with_zeros: false,
        width: 0,
        precision: None,
        notation: Notation::Display,
    };

    /// `None` for a spec that is not deferred.
    #[cfg(feature = "macros")]
    pub const fn parse(text: &'a str) -> Option<Self> {
        Self::read::<false>(&mut text.as_bytes())
    }

    /// Reads from after the opening brace to after the closing one.
    #[inline(always)]
    pub(super) const fn read<const BY_FMT: bool>(rest: &mut &'a [u8]) -> Option<Self> {
        let mut spec = Self::BARE;
        if skip(rest, b':') && !matches!(rest, [b'}', ..]) {
            spec.read_alignment(rest);
            if skip(rest, b'+') {
                spec.sign = Some(b'+');
            } else if BY_FMT && !skip(rest, b'-') && skip(rest, b' ') {
                spec.sign = Some(b' ');
            }
            spec.is_alternate = skip(rest, b'#');
            spec.pads_with_zeros = skip(rest, b'0');
            spec.width = read_number(rest);
            if skip(rest, b'.') {
                let precision = read_number_after_point(rest);
                if precision > ALLOWANCE {
                    return None;
                }
                spec.precision = Some(precision);
            }
            spec.notation = read_notation::<BY_FMT>(rest);
        }
        if spec.width <= ALLOWANCE && skip(rest, b'}') { Some(spec) } else { None }
    }

    #[inline(always)]
    const fn read_alignment(&mut self, rest: &mut &'a [u8]) {
        let fill_len = match **rest {
            [0xf0..=0xff, ..] => 4,
            [0xe0..=0xef, ..] => 3,
            [0xc0..=0xdf, ..] => 2,
            _ => 1,
        };
        if let Some((fill, [b'<' | b'^' | b'>', ..])) = rest.split_at_checked(fill_len) {
            self.fill = fill;
            *rest = rest.split_at(fill_len).1;
        }
        let (align, after) = match *rest {
            [b'<', after @ ..] => (Some(Align::Left), after),
            [b'^', after @ ..] => (Some(Align::Centre), after),
            [b'>', after @ ..] => (Some(Align::Right), after),
            all => (None, all),
        };
        self.align = align;
        *rest = after;
    }
}

#[inline(always)]
const fn skip(rest: &mut &[u8], wanted: u8) -> bool {
    match *rest {
        [first, after @ ..] if *first == wanted => {
            *rest = after;
            true
        }
        _ => false,
    }
}

/// 0 if there is none. It stops once the number is beyond [`ALLOWANCE`].
#[inline(always)]
const fn read_number(rest: &mut &[u8]) -> usize {
    let mut number = 0;
    while let ([digit @ b'0'..=b'9', after @ ..], 0..=ALLOWANCE) = (*rest, number) {
        number = 10 * number + (*digit - b'0') as usize;
        *rest = after;
    }
    number
}

/// Beyond [`ALLOWANCE`] if there is none.
#[inline(always)]
const fn read_number_after_point(rest: &mut &[u8]) -> usize {
    if matches!(rest, [b'0'..=b'9', ..]) { read_number(rest) } else { usize::MAX }
}

#[inline(always)]
const fn read_notation<const BY_FMT: bool>(rest: &mut &[u8]) -> Notation {
    let (notation, after) = match *rest {
        [b'?', after @ ..] => (Notation::Debug, after),
        [b'b', after @ ..] => (Notation::Binary, after),
        [b'o', after @ ..] => (Notation::Octal, after),
        [b'x', after @ ..] => (Notation::LowerHex, after),
        [b'X', after @ ..] => (Notation::UpperHex, after),
        [letter @ (b'B' | b'c'..=b'g' | b'E'..=b'G' | b'p' | b's'), after @ ..] if BY_FMT => {
            (Notation::Other(*letter), after)
        }
        all => (Notation::Display, all),
    };
    *rest = after;
    notation
}
