//! The otlp sink: OpenTelemetry logs as protobuf over HTTP.

mod answer;
mod collector;
mod encode;
mod export;
mod https;
mod schema;
mod server_errors;
mod settings;
mod tcp;
mod value;

pub use settings::OtlpSettings;
