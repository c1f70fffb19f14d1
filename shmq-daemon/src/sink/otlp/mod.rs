//! The otlp sink: OpenTelemetry logs as protobuf over HTTP.

mod encode;
mod export;
mod schema;
mod settings;
mod tls;

pub use settings::OtlpSettings;
