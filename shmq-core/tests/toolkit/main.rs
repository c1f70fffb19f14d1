//! The lists and the daemon queues. Lists across processes are tested in internal/crash.

mod daemon_queues;
mod lists;
mod panics;
mod retargeting;
mod seccomp;
mod served;
mod shared_waits;
mod spinning;
mod targets;
