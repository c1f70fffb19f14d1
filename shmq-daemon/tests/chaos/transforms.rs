//! A queue's transforms, and how a record that has arrived shows them.

use std::mem::discriminant;

use fastrand::Rng;

use crate::config::one_of;
use crate::record::{Details, PLAIN, PRODUCER};

pub const SECRET: &str = "hunter2";
pub const MASK: &str = "[redacted]";
/// The second that records state as their time, in UTC and since 1970.
pub const OWN_TIME: &str = "2020-06-15T12:00:00";
pub const OWN_SECOND: u64 = 1_592_222_400;
/// Their lengths differ, so that a line under one is not the size of a line under another.
const LABELS: [Option<&str>; 4] = [None, Some("eu"), Some("us-east"), Some("asia-pacific-south")];

/// One transform's setting, which is also what it makes of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Effect {
    MessageMasked(bool),
    FieldMasked(bool),
    Label(Option<&'static str>),
    Dated(bool),
}

impl Effect {
    /// Whether they are different settings of one transform.
    pub fn contradicts(self, other: Self) -> bool {
        discriminant(&self) == discriminant(&other) && self != other
    }
}

#[derive(Clone, Copy, Default)]
pub struct Transforms {
    masks_message: bool,
    masks_field: bool,
    label: Option<&'static str>,
    dates: bool,
}

impl Transforms {
    pub fn random(rng: &mut Rng) -> Self {
        Self { masks_message: rng.bool(), masks_field: rng.bool(), label: one_of(rng, &LABELS), dates: rng.bool() }
    }

    /// Mostly one of them changes, so that the others must hold across that.
    pub fn edit(&mut self, rng: &mut Rng) {
        match rng.u8(..7) {
            0 => self.masks_message ^= true,
            1 => self.masks_field ^= true,
            2 | 3 => self.label = one_of(rng, &LABELS),
            4 => self.dates ^= true,
            5 => *self = Self::random(rng),
            _ => *self = Self::default(),
        }
    }

    pub fn effects(self) -> [Effect; 4] {
        let Self { masks_message, masks_field, label, dates } = self;
        [
            Effect::MessageMasked(masks_message),
            Effect::FieldMasked(masks_field),
            Effect::Label(label),
            Effect::Dated(dates),
        ]
    }

    /// Their lines in a queue's table.
    pub fn keys(self) -> Vec<String> {
        let redactions =
            [(self.masks_field, "keys = ['password']"), (self.masks_message, r"patterns = ['token:(\w+)']")];
        let redactions: Vec<_> = redactions.into_iter().filter_map(|(is_on, key)| is_on.then_some(key)).collect();
        let keys = [
            self.label.map(|label| format!("fields = {{ region = '{label}' }}")),
            (!redactions.is_empty()).then(|| format!("redact = {{ {} }}", redactions.join(", "))),
            self.dates.then(|| "time_field = 'time'".into()),
        ];
        keys.into_iter().flatten().collect()
    }
}

/// The effects that one arrival shows. A raw file shows only the first, and a line from a log has no password.
#[derive(Clone, Copy)]
pub struct Look([Option<Effect>; 4]);

impl Look {
    /// `None` if no transforms could have given a record of this strand such `details`.
    pub fn of(strand: usize, is_masked: bool, details: Option<Details<'_>>) -> Option<Self> {
        let message = Some(Effect::MessageMasked(is_masked));
        let Some(Details { password, label, has_own_time }) = details else {
            return Some(Self([message, None, None, None]));
        };
        let field = match (strand, password) {
            (PRODUCER, Some(SECRET | MASK)) => Some(Effect::FieldMasked(password == Some(MASK))),
            (PRODUCER, _) | (_, Some(_)) => return None,
            (_, None) => None,
        };
        let label = Effect::Label(LABELS.into_iter().find(|known| *known == label)?);
        let time = (strand != PLAIN).then_some(Effect::Dated(has_own_time));
        Some(Self([message, field, Some(label), time]))
    }

    pub fn effects(self) -> impl Iterator<Item = Effect> {
        self.0.into_iter().flatten()
    }
}
