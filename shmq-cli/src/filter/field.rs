//! `--field KEY=VALUE`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use serde_json::Value;
use shmq_core::{FieldType, Record};

#[derive(Clone)]
pub struct WantedField {
    key: Vec<u8>,
    value: Vec<u8>,
    /// The value as JSON, if it is that.
    json: Option<Value>,
}

impl WantedField {
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        let bytes = text.as_bytes();
        let equals = bytes.iter().position(|&byte| byte == b'=').ok_or("expected KEY=VALUE, such as status=500")?;
        let key = &bytes[..equals];
        let value = &bytes[equals + 1..];
        Ok(Self { key: key.into(), value: value.into(), json: serde_json::from_slice(value).ok() })
    }

    fn is_in(&self, record: &Record<'_>) -> bool {
        record.typed_fields().any(|(key, value, field_type)| {
            key == self.key && (value == self.value || field_type == FieldType::Json && self.means_the_same_as(value))
        })
    }

    /// Whether a typed value is the wanted one in another spelling: `9.50` for `9.5`, or a string without its quotes.
    fn means_the_same_as(&self, stored: &[u8]) -> bool {
        let Ok(found) = serde_json::from_slice(stored) else { return false };
        match (&found, &self.json) {
            (Value::String(found), _) if found.as_bytes() == self.value => true,
            // Integers that differ in their digits may still round to one float.
            (Value::Number(_), _) if is_integer(stored) && is_integer(&self.value) => stored.trim_ascii() == self.value,
            (Value::Number(found), Some(Value::Number(wanted))) => found.as_f64() == wanted.as_f64(),
            (found, wanted) => Some(found) == wanted.as_ref(),
        }
    }
}

fn is_integer(number: &[u8]) -> bool {
    !number.iter().any(|byte| b".eE".contains(byte))
}

/// As in journalctl, values for one key are alternatives, and every key must have one of its values.
#[inline]
pub fn has_fields(record: &Record<'_>, wanted: &[WantedField]) -> bool {
    wanted
        .iter()
        .all(|field| wanted.iter().any(|alternative| alternative.key == field.key && alternative.is_in(record)))
}
