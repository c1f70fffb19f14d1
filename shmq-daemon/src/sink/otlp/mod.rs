//! The otlp sink: OpenTelemetry logs as protobuf over HTTP.

mod answer;
mod encode;
mod export;
mod https;
mod schema;
mod settings;
mod value;

pub use settings::OtlpSettings;
