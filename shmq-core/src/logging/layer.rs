//! The layer for `tracing-subscriber`.

use std::fmt;
use std::path::Path;

use tracing_core::field::{Field, Visit};
use tracing_core::{Subscriber, span};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::event::{Buffer, Event, split_fields};
use crate::error::Error;
use crate::layout::frame::Level;
use crate::producer::SharedProducer;
use crate::queue::Queue;

/// Appends `tracing`'s events. Inside spans, an event's own fields follow a field `span`, such as
/// `server:request`, and the spans' fields, from the outermost in.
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
}

impl Layer {
    /// Opens a queue that exists. Records carry `tag`.
    pub fn open(queue: impl AsRef<Path>, tag: impl AsRef<[u8]>) -> Result<Self, Error> {
        Ok(Self::new(Queue::open(queue)?.shared_producer(tag)?))
    }

    /// Logs through `producer`, a clone of which can flush and count drops.
    pub fn new(producer: SharedProducer) -> Self {
        Self { producer }
    }
}

/// A span's extension.
struct SpanFields(Buffer<0>);

/// Passes on each value as text.
struct Printer<F>(F);

impl<F: FnMut(&str, &dyn fmt::Display)> Visit for Printer<F> {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0(field.name(), &value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.0(field.name(), &format_args!("{value:?}"));
    }
}

/// Gives a span the values of `record`, in place of earlier ones with the same keys.
fn update<S>(id: &span::Id, record: &span::Record<'_>, context: &Context<'_, S>)
where
    S: Subscriber + for<'a> LookupSpan<'a>,
{
    let Some(span) = context.span(id).filter(|_| !record.is_empty()) else { return };
    // Before the span is locked, since a value's `Debug` may log.
    let mut new = Buffer::<0>::new();
    record.record(&mut Printer(|key: &str, value: &dyn fmt::Display| {
        new.push_field(key.as_bytes(), |text| text.print(value));
    }));
    let mut extensions = span.extensions_mut();
    if let Some(SpanFields(old)) = extensions.get_mut() {
        let mut merged = Buffer::<0>::new();
        let kept =
            split_fields(old.bytes()).filter(|(key, _)| split_fields(new.bytes()).all(|(other, _)| other != *key));
        kept.for_each(|(key, value)| merged.push_field(key, |text| text.push(value)));
        merged.push(new.bytes());
        new = merged;
    }
    extensions.replace(SpanFields(new));
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> tracing_subscriber::Layer<S> for Layer {
    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        update(id, &span::Record::new(attributes.values()), &context);
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        update(id, values, &context);
    }

    fn on_event(&self, source: &tracing_core::Event<'_>, context: Context<'_, S>) {
        let level = match *source.metadata().level() {
            tracing_core::Level::ERROR => Level::Error,
            tracing_core::Level::WARN => Level::Warning,
            tracing_core::Level::INFO => Level::Info,
            _ => Level::Debug,
        };
        let mut event = Event::new(level, source.metadata().target());
        if let Some(innermost) = context.event_span(source) {
            event.fields.push_field(b"span", |path| {
                for (depth, span) in innermost.scope().from_root().enumerate() {
                    path.push(if depth == 0 { b"" } else { b":" });
                    path.push(span.name().as_bytes());
                }
            });
            for span in innermost.scope().from_root() {
                span.extensions().get().inspect(|SpanFields(fields)| event.fields.push(fields.bytes()));
            }
        }
        source.record(&mut Printer(|key: &str, value: &dyn fmt::Display| match key {
            "message" if event.message.bytes().is_empty() => event.message.print(value),
            _ => event.fields.push_field(key.as_bytes(), |text| text.print(value)),
        }));
        event.append_to(&self.producer);
    }
}
