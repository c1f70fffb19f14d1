//! The backend for the `log` crate.

use std::path::Path;

use log::kv::{self, Key, Value, VisitSource};
use log::{LevelFilter, Metadata, Record, SetLoggerError};

use super::event::Event;
use crate::error::Error;
use crate::file::options::Options;
use crate::layout::frame::Level;
use crate::layout::value::{self, FieldType};
use crate::producer::SharedProducer;
use crate::queue::Queue;

/// Appends the `log` crate's records, with their key-value pairs as fields.
///
/// ```
/// # use shmq_core::{Options, Queue, logging::Logger};
/// # let folder = tempfile::tempdir()?;
/// # let app = folder.path().join("app");
/// # let queue = Queue::create(&app, &Options::new())?;
/// Logger::open(app, "web")?.install(log::LevelFilter::Info)?;
/// log::warn!(ms = 912; "slow request");
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Logger {
    producer: SharedProducer,
    keeps_types: bool,
}

impl Logger {
    /// Opens a queue that exists. Records carry `tag`.
    pub fn open(queue: impl AsRef<Path>, tag: impl AsRef<[u8]>) -> Result<Self, Error> {
        Queue::open(queue)?.shared_producer(tag).map(Self::new)
    }

    /// Opens a queue as it is, or creates it with `options`, so that the program may start before its daemon.
    pub fn open_or_create(queue: impl AsRef<Path>, tag: impl AsRef<[u8]>, options: &Options) -> Result<Self, Error> {
        Queue::open_or_create(queue, options)?.shared_producer(tag).map(Self::new)
    }

    /// Logs through `producer`, and [follows](SharedProducer::following) its queue to a new file. A clone of `producer`
    /// can flush and count drops, in that file too if it follows as well.
    pub fn new(producer: SharedProducer) -> Self {
        Self { producer: producer.following(), keeps_types: false }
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

    /// Becomes the process's logger, for records up to `level`. It fails if there is one already.
    pub fn install(self, level: LevelFilter) -> Result<(), SetLoggerError> {
        log::set_boxed_logger(Box::new(self))?;
        log::set_max_level(level);
        Ok(())
    }
}

impl VisitSource<'_> for Event {
    fn visit_pair(&mut self, key: Key<'_>, value: Value<'_>) -> Result<(), kv::Error> {
        let key = key.as_str().as_bytes();
        if !self.keeps_types {
            self.fields.push_field(key, FieldType::Text, |text| text.print(value));
        } else if value.to_bool().is_some() || value.to_i128().is_some() || value.to_u128().is_some() {
            self.fields.push_field(key, FieldType::Json, |text| text.print(value));
        } else if let Some(float) = value.to_f64().map(value::Value::F64) {
            self.fields.push_field(key, float.field_type(), |text| float.with_bytes(|bytes| text.push(bytes)));
        } else {
            self.fields.push_field(key, FieldType::Text, |text| text.print(value));
        }
        Ok(())
    }
}

fn level_of(level: log::Level) -> Level {
    match level {
        log::Level::Error => Level::Error,
        log::Level::Warn => Level::Warning,
        log::Level::Info => Level::Info,
        log::Level::Debug | log::Level::Trace => Level::Debug,
    }
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.producer.enabled(level_of(metadata.level()))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mut event = Event::new(level_of(record.level()), record.target(), self.keeps_types);
        event.message.print(record.args());
        // A source that fails keeps the pairs that it gave.
        let _ = record.key_values().visit(&mut event);
        if self.producer.has_locations {
            event.push_location(record.file(), record.line(), record.module_path());
        }
        event.append_to(&self.producer);
    }

    /// Nothing is buffered: a record outlives the process once `log` has returned.
    fn flush(&self) {}
}
