//! Splits a format into text and placeholders. The specs are left to `shmq_core`, which has to render them.

pub struct Template {
    /// The format without the numbers and names of its arguments.
    pub stored: String,
    pub placeholders: Vec<Placeholder>,
}

pub struct Placeholder {
    /// A number or a name. After a `.*` the numbers are too low, but such a format is never deferred.
    pub argument: String,
    /// What follows the argument, with the closing brace.
    pub spec: String,
}

impl Template {
    /// `None` for a format that is wrong, or that cannot be stored: one with a zero byte, or with `}` as a fill.
    pub fn parse(format: &str) -> Option<Self> {
        let mut this = Self { stored: String::new(), placeholders: Vec::new() };
        let mut rest = format;
        let mut positions = 0_usize..;
        while let Some(brace) = rest.find(['{', '}']) {
            let (text, from_brace) = rest.split_at(brace);
            this.stored += text;
            if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
                this.stored += &from_brace[..2];
                rest = &from_brace[2..];
                continue;
            }
            let inside = from_brace.strip_prefix('{')?;
            let (placeholder, after) = inside.split_at(inside.find('}')? + 1);
            let (argument, spec) = placeholder.split_at(placeholder.find([':', '}'])?);
            let argument = match argument.trim() {
                "" => positions.next()?.to_string(),
                given => given.into(),
            };
            this.stored.extend(["{", spec]);
            this.placeholders.push(Placeholder { argument, spec: spec.into() });
            rest = after;
        }
        this.stored += rest;
        (!format.contains('\0')).then_some(this)
    }
}
