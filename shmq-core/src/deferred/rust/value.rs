//! An argument as it is stored: a letter for its type, and its bytes.

/// A deferred argument.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Any unsigned integer of up to 64 bits.
    U64(u64),
    /// Any signed integer of up to 64 bits.
    I64(i64),
    /// A `u128`.
    U128(u128),
    /// An `i128`.
    I128(i128),
    /// An `f32`, whose shortest text is not that of the same `f64`.
    F32(f32),
    /// An `f64`.
    F64(f64),
    /// A `bool`.
    Bool(bool),
    /// A `char`.
    Char(char),
    /// A string. It is UTF-8 unless the region was damaged.
    Text(&'a [u8]),
    /// An address. Only C++ stores one.
    Pointer(u64),
}

#[inline(always)]
fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    let (bytes, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(*bytes)
}

impl<'a> Value<'a> {
    /// A string's length is stored in 4 bytes, as a record's is.
    #[cfg(feature = "macros")]
    #[inline(always)]
    pub(super) fn store(self, put: &mut impl FnMut(&[u8])) {
        macro_rules! put {
            ($($piece:expr),*) => {{ $(put($piece);)* }};
        }
        match self {
            Self::U64(number) => put!(b"u", &number.to_ne_bytes()),
            Self::I64(number) => put!(b"i", &number.to_ne_bytes()),
            Self::U128(number) => put!(b"U", &number.to_ne_bytes()),
            Self::I128(number) => put!(b"I", &number.to_ne_bytes()),
            Self::F32(number) => put!(b"f", &number.to_ne_bytes()),
            Self::F64(number) => put!(b"d", &number.to_ne_bytes()),
            Self::Bool(truth) => put!(b"b", &[truth.into()]),
            Self::Char(character) => put!(b"c", &u32::from(character).to_ne_bytes()),
            Self::Pointer(address) => put!(b"p", &address.to_ne_bytes()),
            Self::Text(text) => put!(b"s", &(text.len() as u32).to_ne_bytes(), text),
        }
    }

    #[inline(always)]
    pub(super) fn read(rest: &mut &'a [u8]) -> Option<Self> {
        Some(match &take(rest)? {
            b"u" => Self::U64(u64::from_ne_bytes(take(rest)?)),
            b"i" => Self::I64(i64::from_ne_bytes(take(rest)?)),
            b"U" => Self::U128(u128::from_ne_bytes(take(rest)?)),
            b"I" => Self::I128(i128::from_ne_bytes(take(rest)?)),
            b"f" => Self::F32(f32::from_ne_bytes(take(rest)?)),
            b"d" => Self::F64(f64::from_ne_bytes(take(rest)?)),
            b"b" => Self::Bool(take(rest)? != [0]),
            b"c" => Self::Char(char::from_u32(u32::from_ne_bytes(take(rest)?))?),
            b"p" => Self::Pointer(u64::from_ne_bytes(take(rest)?)),
            b"s" => {
                let len = u32::from_ne_bytes(take(rest)?);
                Self::Text(rest.split_off(..len as usize)?)
            }
            _ => return None,
        })
    }
}
