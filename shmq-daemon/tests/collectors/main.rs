//! The journald, syslog, otlp and opensearch sinks of a real shmqd, against receivers that the tests play.

mod http;
mod journald;
mod lookup;
mod opensearch;
mod opensearch_documents;
mod opensearch_node;
mod otlp;
mod otlp_collector;
mod otlp_refusals;
mod rig;
mod settings;
mod syslog;
