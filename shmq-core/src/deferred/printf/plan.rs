//! The producer's side: which arguments a format takes, and how long its text can be. `shmq-ffi/c/capture.h` has the
//! same layouts, and takes the arguments from a `va_list`.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::spec::{Amount, Spec, find_special};
use crate::deferred::ALLOWANCE;

/// A format with more arguments is formatted at once.
pub const MAX_ARGUMENTS: usize = 32;

/// Whether glibc would print a float as the reader does: rounded to nearest, and with a full stop.
#[inline(always)]
pub fn floats_print_by_default() -> bool {
    // SAFETY: libc gives a C string for this item, and reads only the thread's locale for it.
    crate::sys::cpu::rounds_to_nearest()
        && unsafe {
            let point = libc::nl_langinfo(libc::RADIXCHAR);
            *point == b'.' as c_char && *point.add(1) == 0
        }
}

/// What one argument is.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Argument(u16);

#[expect(missing_docs, reason = "they are C's types")]
impl Argument {
    pub const INT: Self = Self(0);
    pub const LONG_LONG: Self = Self(1);
    pub const DOUBLE: Self = Self(2);
    pub const POINTER: Self = Self(3);
    pub const WHOLE_STRING: Self = Self::string(Amount::Absent);
    /// An int that is a `*`, and so adds to the length of the text.
    const AMOUNT: Self = Self(4);

    /// A pointer to a string. The bits above the lowest three hold its precision.
    const fn string(precision: Amount) -> Self {
        let limit = match precision {
            Amount::Absent => 0x1fff,
            Amount::Argument => 0x1ffe,
            Amount::Given(limit) => limit,
        };
        Self(limit << 3 | 5)
    }
}

/// What has been learned of a format.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Plan {
    /// Without its zero byte.
    pub format_len: u16,
    /// The most that conversions add to the text, apart from strings and `*`.
    pub growth: u16,
    count: u16,
    /// 0 or 1.
    pub has_floats: u16,
    arguments: [MaybeUninit<Argument>; MAX_ARGUMENTS],
}

impl Plan {
    /// Parses `format`, which has no zero byte. `None` if it must be formatted at once.
    #[inline]
    pub fn parse<'a>(format: &[u8], plan: &'a mut MaybeUninit<Self>) -> Option<&'a Self> {
        let arguments = [MaybeUninit::uninit(); MAX_ARGUMENTS];
        let plan = plan.write(Self { format_len: 0, growth: 0, count: 0, has_floats: 0, arguments });
        plan.fill(format).map(|()| &*plan)
    }

    /// What the format takes, in turn.
    pub fn arguments(&self) -> &[Argument] {
        // SAFETY: `push` has written this many.
        unsafe { std::slice::from_raw_parts(self.arguments.as_ptr().cast(), self.count.into()) }
    }

    #[inline]
    fn fill(&mut self, format: &[u8]) -> Option<()> {
        self.format_len = u16::try_from(format.len()).ok()?;
        let mut at = find_special(format, 0);
        let mut growth = 0;
        while at < format.len() {
            at += 1;
            growth += self.add(Spec::read(format, &mut at)?)?;
            at = find_special(format, at);
        }
        self.growth = u16::try_from(growth).ok().filter(|_| growth <= ALLOWANCE)?;
        Some(())
    }

    #[inline(always)]
    fn push(&mut self, argument: Argument) -> Option<()> {
        self.arguments.get_mut(usize::from(self.count))?.write(argument);
        self.count += 1;
        Some(())
    }

    /// Adds a conversion's arguments, and returns the most that it adds to the text.
    #[inline(always)]
    fn add(&mut self, spec: Spec) -> Option<usize> {
        let mut growth = 0;
        match spec.width {
            Amount::Absent => {}
            Amount::Given(width) => growth += usize::from(width),
            Amount::Argument => self.push(Argument::AMOUNT)?,
        }
        match (spec.precision, spec.conversion) {
            // A string's precision only shortens the text.
            (Amount::Argument, b's') => self.push(Argument::INT)?,
            (Amount::Absent, _) | (_, b's') => {}
            (Amount::Given(precision), _) => growth += usize::from(precision),
            (Amount::Argument, _) => self.push(Argument::AMOUNT)?,
        }
        let (argument, longest) = match spec.conversion {
            b'%' => return Some(0),
            b's' => (Argument::string(spec.precision), 0),
            b'p' => (Argument::POINTER, 18),
            // A sign, 309 digits, a point and 6 more.
            b'f' | b'F' => (Argument::DOUBLE, 317),
            b'e' | b'E' | b'g' | b'G' => (Argument::DOUBLE, 16),
            // A 32-bit long is widened as an int is if it has a sign, and as a pointer is if not.
            b'd' | b'i' if spec.is_long && usize::BITS == 32 => (Argument::INT, 12),
            _ if spec.is_long && usize::BITS == 32 => (Argument::POINTER, 12),
            _ if spec.bits == 64 => (Argument::LONG_LONG, 23),
            _ => (Argument::INT, 12),
        };
        self.has_floats |= u16::from(argument == Argument::DOUBLE);
        self.push(argument)?;
        Some(growth + longest)
    }
}
