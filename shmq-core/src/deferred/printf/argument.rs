//! The kinds of argument that a format can ask for.

use super::spec::Amount;

/// What one argument is. libshmq's C code reads the two low bits, to take it from a `va_list`.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Argument(pub(super) u16);

impl Argument {
    pub(super) const INT: Self = Self(0);
    pub(super) const LONG_LONG: Self = Self(1);
    pub(super) const DOUBLE: Self = Self(2);
    pub(super) const POINTER: Self = Self(3);
    /// An int that is a `*`, and so adds to the length of the text.
    pub(super) const AMOUNT: Self = Self(4);
    /// An int that is a string's `*` precision, which only shortens the text.
    pub(super) const STRING_LIMIT: Self = Self(8);
    /// A pointer to a string. The bits above these three hold its precision, or one of the next two.
    const STRING: u16 = 7;
    pub(super) const NO_LIMIT: u16 = 0x1fff;
    pub(super) const LIMIT_IS_ARGUMENT: u16 = 0x1ffe;

    pub(super) const WHOLE_STRING: Self = Self(Self::NO_LIMIT << 3 | Self::STRING);

    pub(super) fn string(precision: Amount) -> Self {
        let limit = match precision {
            Amount::Absent => Self::NO_LIMIT,
            Amount::Given(limit) => limit,
            Amount::Argument => Self::LIMIT_IS_ARGUMENT,
        };
        Self(limit << 3 | Self::STRING)
    }

    #[inline(always)]
    pub(super) fn is_string(self) -> bool {
        self.0 & 7 == Self::STRING
    }
}
