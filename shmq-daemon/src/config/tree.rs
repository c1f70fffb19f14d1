//! One file's tables, and how they join those of the others.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::fault::Fault;
use super::sources::{Source, Sources};

pub type Value<'a> = Spanned<DeValue<'a>>;

/// The tables of `source`, with spans that tell it from the other files.
pub fn parse(source: &Source) -> Result<DeTable<'_>, Fault> {
    let table = DeTable::parse(&source.text).map_err(Fault::from);
    let table = table.map_err(|fault| Fault::new(source.shift(fault.span), fault.cause))?;
    Ok(shift_table(table.into_inner(), source))
}

fn shift_table<'a>(table: DeTable<'a>, source: &Source) -> DeTable<'a> {
    let entries = table.into_iter();
    entries
        .map(|(key, value)| (Spanned::new(source.shift(key.span()), key.into_inner()), shift(value, source)))
        .collect()
}

fn shift<'a>(value: Value<'a>, source: &Source) -> Value<'a> {
    let span = source.shift(value.span());
    let value = match value.into_inner() {
        DeValue::Table(table) => DeValue::Table(shift_table(table, source)),
        DeValue::Array(array) => DeValue::Array(array.into_iter().map(|item| shift(item, source)).collect()),
        other => other,
    };
    Spanned::new(span, value)
}

/// Adds a file's tables to those of the files before it. Nothing is overridden.
pub fn merge<'a>(merged: &mut DeTable<'a>, more: DeTable<'a>, sources: &Sources) -> Result<(), Fault> {
    merge_at(&[], merged, more, sources)
}

/// `keys` lead from the top to both tables.
fn merge_at<'a>(keys: &[&str], merged: &mut DeTable<'a>, more: DeTable<'a>, sources: &Sources) -> Result<(), Fault> {
    for (key, value) in more {
        let Some(earlier) = merged.get_mut(&key) else {
            merged.insert(key, value);
            continue;
        };
        let keys = [keys, &[key.get_ref()]].concat();
        if matches!(keys[..], ["queue", _, "sink" | "input"]) {
            let first = Spanned::new(earlier.span(), std::mem::replace(earlier.get_mut(), DeValue::Boolean(false)));
            *earlier.get_mut() = DeValue::Array(items(first).into_iter().chain(items(value)).collect());
            continue;
        }
        let earlier_span = earlier.span();
        let (DeValue::Table(earlier), DeValue::Table(table)) = (earlier.get_mut(), value.into_inner()) else {
            let cause =
                format!("`{}` is set in {} too; remove one of them", keys.join("."), sources.place(&earlier_span));
            return Err(Fault::new(key.span(), cause));
        };
        merge_at(&keys, earlier, table, sources)?;
    }
    Ok(())
}

/// The items of a list. Anything else stands for a list of one.
pub fn items(value: Value<'_>) -> Vec<Value<'_>> {
    match (value.span(), value.into_inner()) {
        (_, DeValue::Array(array)) => array.into_iter().collect(),
        (span, lone) => vec![Spanned::new(span, lone)],
    }
}
