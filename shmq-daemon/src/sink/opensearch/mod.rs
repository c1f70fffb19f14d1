//! The opensearch sink: a document for each entry, over the bulk API of OpenSearch or Elasticsearch.
//!
//! Each document is sent as a `create` under its entry's id. The cluster refuses a second one as a conflict,
//! so whatever is in doubt can be sent again, to any node, and is stored once.

mod answer;
mod bulk;
mod document;
mod fields;
mod form;
mod index;
mod nodes;
mod settings;
mod window;

pub use settings::OpenSearchSettings;
