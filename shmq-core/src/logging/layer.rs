//! The layer for `tracing-subscriber`.

use std::fmt;
use std::path::Path;

use tracing_core::field::{Field, Visit};
use tracing_core::{Interest, Metadata, Subscriber, span};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::event::{Buffer, Event, split_fields};
use crate::error::Error;
use crate::file::options::Options;
use crate::layout::frame::Level;
use crate::layout::value::{FieldType, Value};
use crate::producer::SharedProducer;
use crate::queue::Queue;

/// Appends `tracing`'s events. Inside spans, an event's own fields follow a field `span`, such as
/// `server:request`, and the spans' fields, from the outermost in. An error that has sources is followed by a
/// field `KEY.sources`, with their texts.
///
/// ```
/// # use shmq_core::{Options, Queue, logging::Layer};
/// # let folder = tempfile::tempdir()?;
/// # let app = folder.path().join("app");
/// # let queue = Queue::create(&app, &Options::new())?;
/// use tracing_subscriber::prelude::*;
///
/// tracing_subscriber::registry().with(Layer::open(app, "web")?).init();
/// tracing::warn!(ms = 912, "slow request");
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Layer {
    producer: SharedProducer,
    keeps_types: bool,
    filters_all_layers: bool,
}

impl Layer {
    /// Opens a queue that exists. Records carry `tag`.
    pub fn open(queue: impl AsRef<Path>, tag: impl AsRef<[u8]>) -> Result<Self, Error> {
        Ok(Self::new(Queue::open(queue)?.shared_producer(tag)?))
    }

    /// Opens a queue as it is, or creates it with `options`, so that the program may start before its daemon.
    pub fn open_or_create(queue: impl AsRef<Path>, tag: impl AsRef<[u8]>, options: &Options) -> Result<Self, Error> {
        Queue::open_or_create(queue, options)?.shared_producer(tag).map(Self::new)
    }

    /// Logs through `producer`, and [follows](SharedProducer::following) its queue to a new file. A clone of `producer`
    /// can flush and count drops, in that file too if it follows as well.
    pub fn new(producer: SharedProducer) -> Self {
        Self { producer: producer.following(), keeps_types: false, filters_all_layers: false }
    }

    /// Has integers, floats and booleans keep their types in JSON and OTLP. A field `json.KEY` then holds JSON
    /// text, and is appended as `KEY`.
    pub fn with_types(self) -> Self {
        Self { keeps_types: true, ..self }
    }

    /// Adds the fields `file`, `line` and `function`, which is the module's path, to each record.
    pub fn with_locations(self) -> Self {
        Self { producer: self.producer.with_locations(), ..self }
    }

    /// Disables an event below the [queue's level](Queue::set_min_level) for the whole subscriber, so that its
    /// arguments are not even evaluated. Without this, other layers still get it. Spans are never disabled.
    pub fn filter_all_layers(self) -> Self {
        Self { filters_all_layers: true, ..self }
    }
}

fn level_of(metadata: &Metadata<'_>) -> Level {
    match *metadata.level() {
        tracing_core::Level::ERROR => Level::Error,
        tracing_core::Level::WARN => Level::Warning,
        tracing_core::Level::INFO => Level::Info,
        _ => Level::Debug,
    }
}

/// A span's extension.
struct SpanFields(Buffer<0>);

/// Shows an error and its sources, with `: ` between them.
struct Sources<'a>(&'a (dyn std::error::Error + 'static));

impl fmt::Display for Sources<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// An error may be its own source.
        const MOST: usize = 64;
        write!(f, "{}", self.0)?;
        std::iter::successors(self.0.source(), |error| error.source())
            .take(MOST)
            .try_for_each(|error| write!(f, ": {error}"))
    }
}

/// Passes on each value as text, with the type that this text has.
struct FieldVisitor<F>(F);

macro_rules! record_as_json {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method(&mut self, field: &Field, value: $kind) {
            self.0(field.name(), &value, FieldType::Json);
        }
    )*};
}

impl<F: FnMut(&str, &dyn fmt::Display, FieldType)> Visit for FieldVisitor<F> {
    record_as_json!(record_i64: i64, record_u64: u64, record_i128: i128, record_u128: u128, record_bool: bool);

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.0(field.name(), &format_args!("{value:?}"), Value::F64(value).field_type());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0(field.name(), &value, FieldType::Text);
    }

    fn record_error(&mut self, field: &Field, error: &(dyn std::error::Error + 'static)) {
        self.0(field.name(), &error, FieldType::Text);
        if let Some(first) = error.source() {
            self.0(&format!("{}.sources", field.name()), &Sources(first), FieldType::Text);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.0(field.name(), &format_args!("{value:?}"), FieldType::Text);
    }
}

/// Gives a span the values of `record`, in place of earlier ones with the same keys.
fn update_span_fields<S>(id: &span::Id, record: &span::Record<'_>, context: &Context<'_, S>)
where
    S: Subscriber + for<'a> LookupSpan<'a>,
{
    let Some(span) = context.span(id).filter(|_| !record.is_empty()) else { return };
    // The values are formatted before the span is locked, since a value's `Debug` may log.
    let mut new = Buffer::<0>::new();
    record.record(&mut FieldVisitor(|key: &str, value: &dyn fmt::Display, field_type| {
        new.push_field(key.as_bytes(), field_type, |text| text.print(value));
    }));
    let mut extensions = span.extensions_mut();
    if let Some(SpanFields(old)) = extensions.get_mut() {
        let mut merged = Buffer::<0>::new();
        let kept =
            split_fields(old.bytes()).filter(|(key, ..)| split_fields(new.bytes()).all(|(other, ..)| other != *key));
        for (key, value, field_type) in kept {
            merged.push_field(key, field_type, |text| text.push(value));
        }
        merged.push(new.bytes());
        new = merged;
    }
    extensions.replace(SpanFields(new));
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> tracing_subscriber::Layer<S> for Layer {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        // The queue's level may change at any time, so no answer that depends on it may be cached.
        if self.filters_all_layers && !metadata.is_span() { Interest::sometimes() } else { Interest::always() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        !self.filters_all_layers || metadata.is_span() || self.producer.enabled(level_of(metadata))
    }

    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        update_span_fields(id, &span::Record::new(attributes.values()), &context);
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        update_span_fields(id, values, &context);
    }

    fn on_event(&self, source: &tracing_core::Event<'_>, context: Context<'_, S>) {
        let level = level_of(source.metadata());
        if !self.producer.enabled(level) {
            return;
        }
        let mut event = Event::new(level, source.metadata().target(), self.keeps_types);
        if let Some(innermost) = context.event_span(source) {
            event.fields.push_field(b"span", FieldType::Text, |path| {
                for (depth, span) in innermost.scope().from_root().enumerate() {
                    path.push(if depth == 0 { b"" } else { b":" });
                    path.push(span.name().as_bytes());
                }
            });
            for span in innermost.scope().from_root() {
                if let Some(SpanFields(fields)) = span.extensions().get() {
                    event.fields.push(fields.bytes());
                }
            }
        }
        source.record(&mut FieldVisitor(|key: &str, value: &dyn fmt::Display, field_type| match key {
            "message" if event.message.bytes().is_empty() => event.message.print(value),
            _ => event.fields.push_field(key.as_bytes(), field_type, |text| text.print(value)),
        }));
        if self.producer.has_locations {
            let metadata = source.metadata();
            event.push_location(metadata.file(), metadata.line(), metadata.module_path());
        }
        event.append_to(&self.producer);
    }
}
