//! Masking secrets in a record's message and fields.

mod json;
#[cfg(any(test, fuzzing))]
pub(super) mod properties;
mod search;

use shmq_core::internal::{FieldList, message_via};
use shmq_core::{FieldType, Record};

pub(super) use search::Redactor;
use search::{Masking, Spans};

/// The bytes that masks may add to one record.
pub(super) const MAX_MASKS: usize = 4096;

/// The masked parts of one record. Its buffers serve one after another.
#[derive(Default)]
pub(super) struct Masked {
    rendered: Vec<u8>,
    message: Vec<u8>,
    fields: FieldList,
    key: Vec<u8>,
    value: Vec<u8>,
    spans: Spans,
}

impl Masked {
    /// The message of `record`, and its fields unless they hold no secret. A deferred message comes rendered, since its
    /// arguments are the secrets.
    #[inline]
    pub(super) fn of<'a>(
        &'a mut self,
        redactor: &Redactor,
        record: &Record<'a>,
    ) -> (Option<&'a [u8]>, Option<&'a FieldList>) {
        let mut masking = Masking { redactor, spans: &mut self.spans, room: MAX_MASKS };
        let text = message_via(record, &mut self.rendered);
        self.message.clear();
        let message = if masking.text(text, &mut self.message) { &self.message[..] } else { text };

        self.fields.clear();
        let mut has_masked = false;
        for (key, value, mut field_type) in record.typed_fields() {
            self.key.clear();
            self.value.clear();
            let is_json = field_type == FieldType::Json && json::is_compound(value);
            let is_key_masked = masking.text(key, &mut self.key);
            let is_value_masked = if is_json && !redactor.is_secret_key(key) {
                json::mask(&mut masking, value, &mut self.value)
            } else {
                let is_masked = masking.value(key, value, &mut self.value);
                if is_masked {
                    field_type = FieldType::Text;
                }
                is_masked
            };
            has_masked |= is_key_masked || is_value_masked;
            let key = if is_key_masked { &self.key } else { key };
            self.fields.push(key, if is_value_masked { &self.value } else { value }, field_type);
        }
        (Some(message), has_masked.then_some(&self.fields))
    }
}
