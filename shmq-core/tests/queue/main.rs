//! The queue through its public interface. The crash tests are in internal/crash.

mod consumer;
mod damage;
mod damage_ends;
mod exercise;
mod files;
mod fixture;
mod history;
mod inspection;
mod levels;
mod model;
mod no_tmpfile;
mod page_faults;
mod producer;
mod prompt_wait;
mod proxy;
mod removal;
mod rendering;
mod sandbox;
#[allow(dead_code, reason = "only its parts are used")]
#[path = "../toolkit/seccomp.rs"]
mod seccomp;
mod tail;
mod values;
