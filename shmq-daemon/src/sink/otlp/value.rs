//! Messages and fields as OTLP's values.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use shmq_core::FieldType;

use super::schema::{AnyValue, ArrayValue, KeyValue, KeyValueList, Value};

/// A collector refuses a whole request for one string that is not UTF-8, so those go as bytes.
pub fn content(bytes: &[u8]) -> AnyValue {
    let value = str::from_utf8(bytes).map_or_else(|_| Value::Bytes(bytes.into()), |text| Value::Text(text.into()));
    AnyValue { value: Some(value) }
}

/// What claims to be JSON and is not goes as text does.
pub fn of_field(bytes: &[u8], field_type: FieldType) -> AnyValue {
    let json = if field_type == FieldType::Json { shmq_text::json::checked(bytes) } else { None };
    json.and_then(of_json).unwrap_or_else(|| content(bytes))
}

/// `json` is checked, which bounds the recursion. Its parts are taken as text, so that no number is rounded.
fn of_json(json: &str) -> Option<AnyValue> {
    let value = match json.bytes().next()? {
        b'n' => return Some(AnyValue { value: None }),
        b't' | b'f' => Value::Boolean(json == "true"),
        b'"' => Value::Text(serde_json::from_str(json).ok()?),
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
            Value::Array(ArrayValue { values: items.iter().map(|item| of_json(item.get())).collect::<Option<_>>()? })
        }
        b'{' => {
            // OTLP's keys must be distinct.
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
            let pairs = members.into_iter().map(|(key, value)| Some(KeyValue { key, value: of_json(value.get())? }));
            Value::Map(KeyValueList { values: pairs.collect::<Option<_>>()? })
        }
        _ if json.contains(['.', 'e', 'E']) => Value::Double(json.parse().ok()?),
        // An integer beyond OTLP's 64 signed bits keeps its digits as a string.
        _ => json.parse().map_or_else(|_| Value::Text(json.into()), Value::Integer),
    };
    Some(AnyValue { value: Some(value) })
}
