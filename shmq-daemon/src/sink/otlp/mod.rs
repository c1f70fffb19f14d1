//! The otlp sink: OpenTelemetry logs as protobuf over HTTP.

mod answer;
mod encode;
mod export;
mod schema;
mod server_errors;
mod settings;
mod value;

pub use settings::OtlpSettings;
