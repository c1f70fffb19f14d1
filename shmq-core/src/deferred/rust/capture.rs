//! The caller's side: which arguments are deferred, and how much room they take.
//!
//! Types and specs are known at the call site, so once this is inlined only the strings' lengths are not constants.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use super::spec::{Notation, Spec};
use super::value::Value;

/// An argument's value, and that which `{:x}` and the like print: a negative number's two's complement.
#[derive(Clone, Copy)]
pub struct CapturedValue<'a> {
    value: Value<'a>,
    as_bits: Value<'a>,
}

/// A type whose text a reader can make.
pub trait Deferrable {
    /// What there is to store of it.
    fn capture(&self) -> CapturedValue<'_>;
}

macro_rules! deferrable {
    ($($kind:ty: |$this:ident| $value:expr $(, $as_bits:expr)?;)*) => {$(
        impl Deferrable for $kind {
            #[inline(always)]
            fn capture(&self) -> CapturedValue<'_> {
                let $this = self;
                let captured = CapturedValue { value: $value, as_bits: $value };
                $(let captured = CapturedValue { as_bits: $as_bits, ..captured };)?
                captured
            }
        }
    )*};
}

deferrable! {
    u8: |number| Value::U64((*number).into());
    u16: |number| Value::U64((*number).into());
    u32: |number| Value::U64((*number).into());
    u64: |number| Value::U64(*number);
    usize: |number| Value::U64(*number as u64);
    u128: |number| Value::U128(*number);
    i8: |number| Value::I64((*number).into()), Value::U64(number.cast_unsigned().into());
    i16: |number| Value::I64((*number).into()), Value::U64(number.cast_unsigned().into());
    i32: |number| Value::I64((*number).into()), Value::U64(number.cast_unsigned().into());
    i64: |number| Value::I64(*number), Value::U64(number.cast_unsigned());
    isize: |number| Value::I64(*number as i64), Value::U64(number.cast_unsigned() as u64);
    i128: |number| Value::I128(*number), Value::U128(number.cast_unsigned());
    f32: |number| Value::F32(*number);
    f64: |number| Value::F64(*number);
    bool: |truth| Value::Bool(*truth);
    char: |character| Value::Char(*character);
    str: |text| Value::Text(text.as_bytes());
    String: |text| Value::Text(text.as_bytes());
    Cow<'_, str>: |text| Value::Text(text.as_bytes());
}

macro_rules! deferrable_behind {
    ($($pointer:ty),*) => {$(
        impl<T: Deferrable + ?Sized> Deferrable for $pointer {
            #[inline(always)]
            fn capture(&self) -> CapturedValue<'_> {
                (**self).capture()
            }
        }
    )*};
}

deferrable_behind!(&T, &mut T, Box<T>, Rc<T>, Arc<T>);

/// `(&Probe(argument)).shmq_value()` finds [`ProbeDeferrable`] where it applies, since [`ProbeOther`]
/// needs one more reference. This is David Tolnay's autoref specialisation.
pub struct Probe<'a, T: ?Sized>(pub &'a T);

/// See [`Probe`].
pub trait ProbeDeferrable<'a> {
    /// Always `Some`.
    fn shmq_value(&self) -> Option<CapturedValue<'a>>;
}

impl<'a, T: Deferrable + ?Sized> ProbeDeferrable<'a> for Probe<'a, T> {
    #[inline(always)]
    fn shmq_value(&self) -> Option<CapturedValue<'a>> {
        Some(self.0.capture())
    }
}

/// See [`Probe`].
pub trait ProbeOther {
    /// Always `None`.
    #[inline(always)]
    fn shmq_value(&self) -> Option<CapturedValue<'static>> {
        None
    }
}

impl<T: ?Sized> ProbeOther for &Probe<'_, T> {}

/// What is stored for one placeholder.
#[derive(Clone, Copy)]
pub struct Argument<'a> {
    value: Value<'a>,
    /// Its text is longer than what is stored by this much at most.
    growth: usize,
}

impl<'a> Argument<'a> {
    /// `None` if it cannot be deferred.
    #[inline(always)]
    pub fn new(captured: Option<CapturedValue<'a>>, spec: Option<Spec<'_>>) -> Option<Self> {
        let CapturedValue { value, as_bits } = captured?;
        let spec = spec?;
        let (value, bits_a_digit) = match (spec.notation, value) {
            // What is escaped depends on the release of Unicode, and the reader's may be another.
            (Notation::Debug, Value::Char(_) | Value::Text(_)) => return None,
            (Notation::Display | Notation::Debug, _) => (value, 3),
            _ => (as_bits, 1),
        };
        let longest = match value {
            Value::U64(_) | Value::I64(_) | Value::Pointer(_) => "+0b".len() + 64 / bits_a_digit,
            Value::U128(_) | Value::I128(_) => "+0b".len() + 128 / bits_a_digit,
            // The smallest numbers have the longest texts: they end 45 and 324 places after the point.
            Value::F32(_) => 50 + spec.precision.unwrap_or(0),
            Value::F64(_) => 330 + spec.precision.unwrap_or(0),
            Value::Bool(_) => "false".len(),
            Value::Char(_) | Value::Text(_) => 0,
        };
        Some(Self { value, growth: longest + spec.width * spec.fill.len() })
    }
}

/// A list `(first, (second, ()))`. Unlike a loop over an array, a walk along it is always unrolled.
pub trait Arguments: Copy {
    /// By how much their text may be longer than what is stored. `None` if one cannot be deferred.
    fn growth(self) -> Option<usize>;

    /// Passes what is stored to `put`.
    fn store(self, put: &mut impl FnMut(&[u8]));
}

impl Arguments for () {
    #[inline(always)]
    fn growth(self) -> Option<usize> {
        Some(0)
    }

    #[inline(always)]
    fn store(self, _: &mut impl FnMut(&[u8])) {}
}

impl<Rest: Arguments> Arguments for (Option<Argument<'_>>, Rest) {
    #[inline(always)]
    fn growth(self) -> Option<usize> {
        Some(self.0?.growth + self.1.growth()?)
    }

    #[inline(always)]
    fn store(self, put: &mut impl FnMut(&[u8])) {
        if let Some(first) = self.0 {
            first.value.store(put);
        }
        self.1.store(put);
    }
}
