//! The lists and the daemon queues. Lists across processes are tested in shmq-crash.

mod daemon_queues;
mod lists;
mod panics;
mod retargeting;
mod served;
mod targets;
