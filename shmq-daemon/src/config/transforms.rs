//! The keys of a `[queue.NAME]` table that change its records.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::document::{Fault, Table};
use crate::transform::{Label, Rules, Transforms};

/// To TOML, `k8s.pod = "x"` is a table within a table.
fn add_labels(prefix: &str, table: toml::Table, labels: &mut Vec<Label>) -> Result<(), String> {
    for (name, value) in table {
        let key = format!("{prefix}{name}");
        let (value, is_json) = match value {
            _ if name.is_empty() => return Err("a field has no name".into()),
            Value::Table(inner) => {
                add_labels(&format!("{key}."), inner, labels)?;
                continue;
            }
            Value::String(text) => (text, false),
            Value::Integer(number) => (number.to_string(), true),
            Value::Float(number) if number.is_finite() => (format!("{number:?}"), true),
            Value::Boolean(flag) => (flag.to_string(), true),
            _ => return Err(format!("the field {key:?} is no string, number or boolean; put its value in quotes")),
        };
        if labels.iter().any(|label| label.key == key) {
            return Err(format!("the field {key:?} is there twice; remove one"));
        }
        labels.push(Label { key, value, is_json });
        if labels.len() > 256 {
            return Err("there are too many fields; give 256 at most".into());
        }
    }
    Ok(())
}

fn labels<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Label>, D::Error> {
    let table =
        toml::Table::deserialize(input).map_err(|_| Error::custom("expected a table such as { env = \"prod\" }"))?;
    let mut labels = Vec::new();
    add_labels("", table, &mut labels).map(|()| labels).map_err(Error::custom)
}

#[derive(Default, Deserialize)]
#[serde(
    deny_unknown_fields,
    default,
    expecting = "a table such as { keys = [\"password\"], patterns = ['token=(\\S+)'] }"
)]
struct Redact {
    #[serde(deserialize_with = "crate::values::texts")]
    keys: Vec<String>,
    #[serde(deserialize_with = "crate::values::texts")]
    patterns: Vec<String>,
}

pub(super) fn read_transforms(table: &mut Table<'_>) -> Result<Transforms, Fault> {
    let (fields_span, redact_span) = (table.span_of("fields"), table.span_of("redact"));
    let labels = table.take("fields", labels)?.unwrap_or_default();
    let Redact { keys, patterns } = table.take("redact", Redact::deserialize)?.unwrap_or_default();
    let named = |text: &str| if text.is_empty() { Err("expected a field's name".into()) } else { Ok(text.to_owned()) };
    let time_field = table.take("time_field", |input| crate::values::with(input, "a field's name", named))?;
    // The labels are checked by themselves first, so that an error points to their line.
    Transforms::new(Rules { labels: labels.clone(), ..Rules::default() })
        .map_err(|cause| Fault::new(fields_span, cause))?;
    Transforms::new(Rules { labels, keys, patterns, time_field }).map_err(|cause| Fault::new(redact_span, cause))
}
