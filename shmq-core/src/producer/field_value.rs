//! What the logging macros take as a field's value.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use crate::layout::value::Value;

/// Unlike `Into<Value>`, it borrows, so a macro does not move its caller's string.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no string, number, bool or `Value`, so it cannot be a field's value",
    note = "write `key = %value` for its `Display`, or `key = ?value` for its `Debug`"
)]
pub trait FieldValue {
    /// The value with its type.
    fn field_value(&self) -> Value<'_>;
}

macro_rules! field_values {
    ($($($kind:ty),+: |$this:ident| $value:expr;)+) => {$($(
        impl FieldValue for $kind {
            #[inline]
            fn field_value(&self) -> Value<'_> {
                let $this = self;
                $value
            }
        }
    )+)+};
}

field_values! {
    u8, u16, u32, u64, usize, i8, i16, i32, i64, isize, f32, f64, bool: |plain| Value::from(*plain);
    str, String, Cow<'_, str>: |text| Value::Text(text.as_bytes());
    [u8], Vec<u8>: |bytes| Value::Text(bytes);
    Value<'_>: |value| *value;
}

macro_rules! field_values_behind {
    ($($pointer:ty),+) => {$(
        impl<T: FieldValue + ?Sized> FieldValue for $pointer {
            #[inline]
            fn field_value(&self) -> Value<'_> {
                (**self).field_value()
            }
        }
    )+};
}

field_values_behind!(&T, &mut T, Box<T>, Rc<T>, Arc<T>);
