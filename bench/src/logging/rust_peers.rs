//! Loggers that write from a thread of the caller's process. Each is timed in a process of its own.
//!
//! A thread starts on the cores of the one that starts it, so each logger is set up on the consumer's core.

use crate::machine::cores::{Cores, on};
use crate::machine::crew::give_up;
use crate::trial::requests::{BURST, PATH, milliseconds, time_into};
use anyhow::{Result, anyhow};
use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// As many as two bursts have.
const QUEUED_LINES: usize = 2 * BURST as usize;

/// It writes as much at a time as shmqd does.
fn create(output: &Path) -> Result<BufWriter<File>> {
    Ok(BufWriter::with_capacity(256 << 10, File::create_new(output)?))
}

pub fn time_tracing_appender(output: &Path, cores: Cores) -> Result<f64> {
    let builder = tracing_appender::non_blocking::NonBlockingBuilder::default();
    let builder = builder.lossy(false).buffered_lines_limit(QUEUED_LINES);
    let (writer, _guard) = on(&cores.consumer, || Ok(builder.finish(create(output)?)))?;
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_target(false).with_writer(writer).finish();
    tracing::subscriber::set_global_default(subscriber)?;
    let path = black_box(PATH);
    time_into(output, |n| tracing::info!("request {} took {:.3} ms for {}", n, milliseconds(n), path), || ())
}

pub fn time_inqjet(output: &Path, cores: Cores) -> Result<f64> {
    let builder = inqjet::InqJetBuilder::default()
        .with_writer(create(output)?)
        .with_log_level(inqjet::LevelFilter::Info)
        .with_buffer_size(32 << 20)
        .with_color_mode(inqjet::ColorMode::Never)
        .with_backpressure(inqjet::BackpressureMode::Backoff);
    let _guard = on(&cores.consumer, || Ok(builder.build()?))?;
    let path = black_box(PATH);
    time_into(output, |n| inqjet::info!("request {} took {:.3} ms for {}", n, milliseconds(n), path), || ())
}

pub fn time_ftlog(output: &Path, cores: Cores) -> Result<f64> {
    let builder = ftlog::builder().root(create(output)?).bounded(QUEUED_LINES, true).utc();
    let _guard = on(&cores.consumer, || builder.try_init().map_err(|error| anyhow!("cannot start ftlog: {error}")))?;
    let path = black_box(PATH);
    let call = |n| ftlog::info!("request {} took {:.3} ms for {}", n, milliseconds(n), path);
    time_into(output, call, || ftlog::logger().flush())
}

/// quicklog's own file flusher opens the file again for each line.
#[derive(Clone)]
struct QuicklogFile(Arc<Mutex<BufWriter<File>>>);

impl QuicklogFile {
    fn with(&self, work: impl FnOnce(&mut BufWriter<File>) -> std::io::Result<()>) {
        let mut file = self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        work(&mut file).unwrap_or_else(|error| give_up(&error.into()));
    }
}

impl quicklog_flush::Flush for QuicklogFile {
    fn flush_one(&mut self, line: String) {
        self.with(|file| file.write_all(line.as_bytes()));
    }
}

pub fn time_quicklog(output: &Path, cores: Cores) -> Result<f64> {
    let file = QuicklogFile(Arc::new(Mutex::new(create(output)?)));
    quicklog::init!();
    quicklog::with_flush!(file.clone());
    // quicklog leaves its writing thread to the program.
    let write_lines = move || {
        loop {
            while quicklog::try_flush!().is_ok() {}
            file.with(BufWriter::flush);
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    on(&cores.consumer, || Ok(std::thread::Builder::new().spawn(write_lines)?))?;
    let path = black_box(PATH);
    time_into(output, |n| quicklog::info!("request {} took {:.3} ms for {}", n, milliseconds(n), path), || ())
}
