//! Parsing a format once, to learn which arguments it takes and how long its text can be.

use std::mem::MaybeUninit;

use super::argument::Argument;
use super::spec::{Amount, Spec, find_special};
use super::steps::{NAMED_WORDS, Steps};
use crate::deferred::ALLOWANCE;

/// A format with more arguments is formatted at once.
pub const MAX_ARGUMENTS: usize = 32;

/// What has been learned of a format. `shmq-ffi/c/capture.h` has the same layout.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Plan {
    /// With its zero byte.
    pub(super) format_len: u16,
    /// The most that conversions add to the text, apart from strings and `*`.
    pub(super) growth: u16,
    pub(super) count: u16,
    pub(super) has_floats: u16,
    pub(super) steps: Steps,
    arguments: [MaybeUninit<Argument>; MAX_ARGUMENTS],
}

impl Plan {
    /// Parses `format`, which has no zero byte. False if it must be formatted at once.
    #[inline]
    pub fn parse(format: &[u8], plan: &mut MaybeUninit<Self>) -> bool {
        let arguments = [MaybeUninit::uninit(); MAX_ARGUMENTS];
        let plan =
            plan.write(Self { format_len: 0, growth: 0, count: 0, has_floats: 0, steps: Steps::NONE, arguments });
        let is_deferred = plan.fill(format).is_some();
        // As `Captured` wants them: two words for each argument.
        plan.place_arguments(|index, _| NAMED_WORDS + 2 * index);
        is_deferred
    }

    /// Says where [`Call::try_append`](super::Call::try_append) finds the arguments. `place` is asked for each in turn, with its index and
    /// whether it is a double, and gives the index of a word.
    #[inline]
    pub fn place_arguments(&mut self, place: impl FnMut(usize, bool) -> usize) {
        self.steps = Steps::new(self.format_len, self.arguments(), place).unwrap_or(Steps::NONE);
    }

    #[inline]
    fn fill(&mut self, format: &[u8]) -> Option<()> {
        self.format_len = u16::try_from(format.len() + 1).ok()?;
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
            (Amount::Argument, b's') => self.push(Argument::STRING_LIMIT)?,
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
            _ if spec.bits == 64 => (Argument::LONG_LONG, 23),
            _ => (Argument::INT, 12),
        };
        self.has_floats |= u16::from(argument == Argument::DOUBLE);
        self.push(argument)?;
        Some(growth + longest)
    }

    #[inline(always)]
    pub(super) fn arguments(&self) -> &[Argument] {
        // SAFETY: `push` has written this many.
        unsafe { std::slice::from_raw_parts(self.arguments.as_ptr().cast(), self.count.into()) }
    }
}
