//! What the benchmark needs of the operating system.

pub mod cores;
pub mod crew;
pub mod namespace;
pub mod program;
pub mod scratch;
pub mod shared;
pub mod steal;

use std::{fmt, fs};

/// Something that a trial needs is not on this machine. That is reported, but is no failure.
#[derive(Debug)]
pub struct Missing(String);

impl Missing {
    pub fn error(what: impl ToString) -> anyhow::Error {
        Self(what.to_string()).into()
    }
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Missing {}

/// The bytes of a field of a `/proc` file that counts in kB.
pub fn proc_bytes(text: &str, key: &str) -> Option<u64> {
    Some(proc_field(text, key)?.strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
}

/// The value after `key` and a colon in the text of a `/proc` file.
pub fn proc_field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.trim() == key)
        .map(|(_, value)| value.trim())
}

/// The processor and its cores. A virtual machine's may have a vague name, which the numbers settle.
pub fn processor() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let name = proc_field(&info, "model name").unwrap_or(std::env::consts::ARCH);
    let numbers = ["cpu family", "model", "CPU implementer", "CPU part"].into_iter().filter_map(|key| {
        let label = key.rsplit(' ').next()?;
        let number = proc_field(&info, key)?;
        Some(format!("{label} {number}, "))
    });
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{name} ({}{cores} cores)", numbers.collect::<String>())
}

/// One sentence on the hardware, the kernel and the settings that bear on the figures.
pub fn describe() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_else(|_| "unknown".into());
    format!(
        "{}; Linux {}; clock source {}; `net.unix.max_dgram_qlen` {}; load average {} at the start.",
        processor(),
        read("/proc/sys/kernel/osrelease").trim(),
        read("/sys/devices/system/clocksource/clocksource0/current_clocksource").trim(),
        read(namespace::DATAGRAM_BACKLOG).trim(),
        read("/proc/loadavg").split(' ').next().unwrap_or_default(),
    )
}
