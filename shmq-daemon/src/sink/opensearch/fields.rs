//! A record's fields, in a shape that cannot conflict with another record's.
//!
//! An index gives each name one type for good, and takes a dot for a step into an object. So every value becomes
//! text, and every name is flat. A number is kept a second time, for an object that holds only numbers.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Write;

use serde_json::value::RawValue;
use shmq_core::{FieldType, Record};
use shmq_text::utf8::start_of;

/// Each member of an object repeats the object's name, so this bounds how a record can grow.
const MAX_NAME: usize = 255;

/// The values that have one name. There are several if a key comes again.
#[derive(Default)]
pub struct Values<'a> {
    pub texts: Vec<Cow<'a, [u8]>>,
    pub numbers: Vec<f64>,
}

pub type Fields<'a> = BTreeMap<String, Values<'a>>;

pub fn flatten<'a>(record: &Record<'a>) -> Fields<'a> {
    let mut fields = Fields::new();
    for (key, value, field_type) in record.typed_fields() {
        let json = if field_type == FieldType::Json { shmq_text::json::checked(value) } else { None };
        match json {
            Some(json) => add_json(name_of(key), json, &mut fields),
            None => fields.entry(name_of(key)).or_default().texts.push(value.into()),
        }
    }
    fields
}

/// `json` is checked, which bounds the recursion.
fn add_json<'a>(name: String, json: &'a str, fields: &mut Fields<'a>) {
    let members = json.starts_with('{').then(|| serde_json::from_str::<BTreeMap<String, &RawValue>>(json));
    if let Some(members) = members.and_then(Result::ok).filter(|members| !members.is_empty()) {
        for (key, value) in members {
            add_json(name_of(format!("{name}_{key}").as_bytes()), value.get(), fields);
        }
        return;
    }
    let values = fields.entry(name).or_default();
    let string = json.starts_with('"').then(|| serde_json::from_str::<String>(json)).and_then(Result::ok);
    values.texts.push(string.map_or(json.as_bytes().into(), |string| string.into_bytes().into()));
    // An index without a template maps a number with a point to 32 bits, and refuses what exceeds them.
    values.numbers.extend(json.parse().ok().filter(|number: &f64| number.abs() <= f32::MAX.into()));
}

fn name_of(key: &[u8]) -> String {
    let name = as_utf8(start_of(key, MAX_NAME)).replace('.', "_");
    // The servers refuse a name that is empty or all space.
    if name.chars().all(|letter| letter.is_whitespace() || letter.is_control()) { "_".into() } else { name }
}

/// `bytes`, with `\xNN` for each that is not UTF-8.
pub fn as_utf8(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::from).unwrap_or_else(|_| {
        let mut text = Vec::new();
        for chunk in bytes.utf8_chunks() {
            let _ = write!(text, "{}{}", chunk.valid(), chunk.invalid().escape_ascii());
        }
        String::from_utf8_lossy(&text).into_owned().into()
    })
}
