//! HTTP/1.1 for the sinks that post records: the keys that they share, connections, requests and responses.

mod client;
mod https;
pub mod keys;
mod response;
mod tcp;

pub use client::{Client, Options, basic_authorization, explain, is_hang_up};
pub use response::{CHECK_ENDPOINT, Response, SetUpPause, quote};
