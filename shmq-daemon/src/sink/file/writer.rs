//! The sink for one file: following the path, rotating, writing and syncing.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::descriptors::Allowance;
use super::failure::{explain, is_shortage};
use super::folder::make_folders;
use super::log::{Identity, Log, Place, nonblocking_options};
use super::recover::recover;
use super::rotate;
use super::schedule::Schedule;
use super::settings::{FileSettings, Fsync};
use super::tidy::{Chore, tidy_later};
use crate::sink::file_lock::{FileLock, Turn};
use crate::sink::lines::{Lines, Source};
use crate::sink::stream::{Output, Stream};
use crate::sink::{ExactlyOnce, Failure, Position, Receipt, Settings, Sink, descriptor, real_path};
use crate::transform::Events;

/// One write takes the entries that begin within this many bytes.
const WRITE_SIZE: usize = 512 << 10;
const WAIT_FOR_TURN: Duration = Duration::from_secs(2);
/// After a parked file could not be opened for its sync.
const RETRY_SYNC: Duration = Duration::from_secs(5);
/// logrotate renames the file and then creates the new one, and objects if that is there already.
const WAIT_FOR_SUCCESSOR: Duration = Duration::from_millis(200);
/// A parked file may as well have been deleted, and hundreds with it.
const WAIT_FOR_SUCCESSOR_OF_PARKED: Duration = Duration::from_millis(20);

pub(super) struct Writer {
    queue: String,
    settings: FileSettings,
    lock: Arc<FileLock>,
    turn: Option<Turn>,
    log: Option<Log>,
    /// In place of `log`, while that is closed to save its descriptor. Its rotation and its sync stay due.
    parked: Option<Identity>,
    /// Whether it has been written since [`Writer::park_if_idle`] last looked.
    is_in_use: bool,
    /// In place of `log`, while the path leads to a FIFO or a device.
    stream: Option<Stream>,
    /// The place of the write in hand.
    place: Option<Place>,
    /// Whether that write was interrupted, so that part of it may be in the file.
    is_interrupted: bool,
    /// Whether `stream` is a descriptor that the daemon was started with.
    is_inherited: bool,
    schedule: Schedule,
    has_warned_of_group: bool,
    sync_due: Option<Instant>,
    /// Whether the old files have been seen to. That waits until the sink serves, as it may yet be refused.
    has_tidied: bool,
    /// Whether there has been a rotation since they were.
    has_rotated: bool,
}

impl Writer {
    pub(super) fn new(queue: &str, settings: &FileSettings) -> Self {
        Self {
            queue: queue.into(),
            settings: settings.clone(),
            lock: Arc::default(),
            turn: None,
            log: None,
            parked: None,
            is_in_use: true,
            stream: None,
            place: None,
            is_interrupted: false,
            is_inherited: false,
            schedule: Schedule::new(settings),
            has_warned_of_group: false,
            sync_due: None,
            has_tidied: false,
            has_rotated: false,
        }
    }

    /// Opens the file for the first time. If that fails, each write tries again.
    pub(super) fn open(&mut self) -> io::Result<()> {
        let outcome = self.follow_path();
        // Only now does the folder exist, so that the path can be resolved.
        self.lock = FileLock::of(real_path(&self.settings.path));
        outcome.map(drop)
    }

    pub(super) fn is_open(&self) -> bool {
        self.log.is_some()
    }

    /// Whether the open file has been deleted, or the parked one has left its path.
    pub(super) fn is_gone(&self) -> bool {
        match &self.log {
            Some(log) => log.file.metadata().is_ok_and(|file| file.nlink() == 0),
            None => self.parked.is_some() && matches!(self.settings.path.try_exists(), Ok(false)),
        }
    }

    /// Closes the file until it is needed, unless a write is in hand.
    fn park(&mut self) {
        if let Some(log) = self.log.take_if(|_| self.place.is_none()) {
            self.parked = Some(log.identity);
        }
    }

    pub(super) fn park_beyond(&mut self, allowance: Allowance) {
        if self.log.as_ref().is_some_and(|log| !allowance.covers(&log.file)) {
            self.park();
        }
    }

    /// Parks the file if it has not been written since the last call.
    pub(super) fn park_if_idle(&mut self) {
        if !std::mem::take(&mut self.is_in_use) {
            self.park();
        }
    }

    /// Opens the parked file again, if it is still at the path.
    fn unpark(&mut self) -> io::Result<()> {
        if let Some(identity) = self.parked
            && let Some(log) = Log::reopen(&self.settings.path, identity)?
        {
            self.log = Some(log);
            self.parked = None;
        }
        Ok(())
    }

    /// How long to wait for another program to put a file at the path, where there is none.
    fn wait_for_successor(&self) -> io::Result<Duration> {
        Ok(match &self.log {
            Some(log) if log.file.metadata()?.nlink() > 0 => WAIT_FOR_SUCCESSOR,
            None if self.parked.is_some() => WAIT_FOR_SUCCESSOR_OF_PARKED,
            _ => Duration::ZERO,
        })
    }

    fn folder(&self) -> &Path {
        self.settings.path.parent().unwrap_or(&self.settings.path)
    }

    /// Opens whatever the path now leads to, and describes it if it is a regular file.
    fn follow_path(&mut self) -> io::Result<Option<Metadata>> {
        self.unpark()?;
        let mut found = fs::metadata(&self.settings.path);
        if found.is_err() {
            let deadline = Instant::now() + self.wait_for_successor()?;
            while found.is_err() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(2));
                found = fs::metadata(&self.settings.path);
            }
        }
        let found = match found {
            Ok(file) if self.log.as_ref().is_some_and(|log| log.is(&file)) => return Ok(Some(file)),
            found => found.ok(),
        };
        self.close_file();
        let path = &self.settings.path;
        let inherited = descriptor::named_by(path);
        if inherited.is_some() || found.as_ref().is_some_and(|file| !file.is_file()) {
            if self.stream.is_none() {
                let output = match inherited {
                    Some(number) => descriptor::output(number)?,
                    None => Output::new(nonblocking_options().append(true).open(path)?),
                };
                self.is_inherited = inherited.is_some();
                self.stream = Some(Stream::new(&self.queue, self.settings.format, output));
            }
            return Ok(None);
        }
        let folder = self.folder();
        if !self.settings.is_strict {
            make_folders(folder, self.settings.mode, self.settings.group)?;
        }
        if found.is_none() && self.settings.rotates() {
            rotate::install_successor(path)?;
        }
        let log = Log::open(path, self.settings.mode, self.settings.group)?;
        if self.settings.fsync != Fsync::Never {
            // The file's name must be as durable as its lines. A folder may be closed to reading.
            match File::open(folder).and_then(|folder| folder.sync_all()) {
                Err(error) if is_shortage(error.raw_os_error()) => return Err(error),
                _ => {}
            }
        }
        let file = log.file.metadata()?;
        self.schedule.opened(&file);
        self.log = Some(log);
        self.stream = None;
        Ok(Some(file))
    }

    fn sync(&mut self) -> io::Result<()> {
        if self.sync_due.take().is_none() {
            return Ok(());
        }
        self.unpark().inspect_err(|error| {
            self.sync_due = is_shortage(error.raw_os_error()).then(|| Instant::now() + RETRY_SYNC);
        })?;
        match (&self.log, self.parked) {
            (Some(log), _) => log.file.sync_data(),
            // Another program has renamed it, so only a sync of the whole file system reaches it.
            (None, Some(_)) if self.folder().exists() => Ok(nix::unistd::syncfs(File::open(self.folder())?)?),
            (None, _) => Ok(()),
        }
    }

    /// Syncs the file, and forgets it.
    fn close_file(&mut self) {
        self.sync_or_warn();
        self.log = None;
        self.parked = None;
        self.schedule.forget_file();
    }

    fn sync_or_warn(&mut self) {
        if let Err(error) = self.sync() {
            tracing::error!("queue {:?}: cannot sync {}: {error}", self.queue, self.settings.name());
        }
    }

    /// Applies the fsync policy after a write.
    fn wrote(&mut self) -> io::Result<()> {
        self.schedule.wrote();
        self.is_in_use = true;
        let delay = match self.settings.fsync {
            Fsync::Never => return Ok(()),
            Fsync::Always => Duration::ZERO,
            Fsync::Within(delay) => delay.min(Duration::from_secs(u32::MAX.into())),
        };
        let now = Instant::now();
        if *self.sync_due.get_or_insert(now + delay) <= now { self.sync() } else { Ok(()) }
    }

    /// Follows the path, and rotates the file if that is due. The caller must have the turn.
    fn prepare(&mut self) -> io::Result<Option<Metadata>> {
        let Some(file) = self.follow_path()? else { return Ok(None) };
        self.schedule.observe(&file);
        if !self.schedule.take_due() {
            return Ok(Some(file));
        }
        let queue = &self.queue;
        let name = self.settings.name();
        match rotate::rename(&self.settings, &file) {
            Ok(has_group) if has_group || self.has_warned_of_group => {}
            Ok(_) => {
                self.has_warned_of_group = true;
                let group = file.gid();
                tracing::warn!(
                    "queue {queue:?}: {name} loses its group {group} in rotation; add the daemon's user to it"
                );
            }
            Err(error) => {
                if self.schedule.postpone() {
                    let cause = explain(error).cause;
                    tracing::warn!("queue {queue:?}: cannot rotate {name}, so it goes on growing: {cause}");
                }
                return Ok(Some(file));
            }
        }
        self.close_file();
        self.schedule = Schedule::new(&self.settings);
        self.has_rotated = true;
        self.follow_path()
    }

    /// Writes as many entries at `place` as the file has room for.
    fn write(
        &mut self,
        place: Place,
        lines: &mut Lines,
        entries: &mut impl Source,
        receipt: &mut Receipt,
    ) -> io::Result<()> {
        let limit = self.schedule.size_limit();
        let room =
            limit.and_then(|limit| usize::try_from(limit.saturating_sub(place.offset)).ok()).unwrap_or(usize::MAX);
        lines.fill(entries, room.min(WRITE_SIZE));
        // A record larger than the limit gets a file to itself.
        let fitting = lines.within(room).max(usize::from(place.offset == 0));
        self.schedule.is_full = fitting < lines.len();
        let log = self.log.as_ref().ok_or(ErrorKind::NotFound)?;
        let (written, outcome) = log.append(&lines.bytes()[..lines.size_of(fitting)]);
        let whole = lines.within(written);
        let torn = written - lines.size_of(whole);
        if torn > 0 {
            self.is_interrupted = true;
            self.place = Some(log.place_before_end(torn)?);
        }
        self.schedule.is_full &= outcome.is_ok();
        lines.settle(whole, &self.queue, receipt);
        outcome.and(if written > 0 { self.wrote() } else { Ok(()) })
    }

    /// Settles the entries that the interrupted write at `place` got into the file.
    fn resume_write(
        &mut self,
        place: Place,
        lines: &mut Lines,
        entries: &mut impl Source,
        receipt: &mut Receipt,
    ) -> io::Result<()> {
        lines.fill(entries, WRITE_SIZE);
        let found = recover(&real_path(&self.settings.path), place, lines)?;
        self.is_interrupted = false;
        lines.settle(found, &self.queue, receipt);
        if found > 0 { self.wrote() } else { Ok(()) }
    }

    /// [`Sink::send`], for lines from any source.
    pub(super) fn send_lines(&mut self, mut entries: impl Source, receipt: &mut Receipt) -> Result<(), Failure> {
        let Some(place) = self.place else {
            let outcome = self.stream.as_mut().map_or(Ok(()), |stream| stream.send_lines(entries, receipt));
            if self.is_inherited {
                return outcome;
            }
            if let Err(failure) = outcome {
                // A FIFO may get another reader, so it is opened anew and no failure is final.
                self.stream = None;
                return Err(Failure::new(failure.cause));
            }
            return Ok(());
        };
        let write = if self.is_interrupted { Self::resume_write } else { Self::write };
        let outcome = Lines::with(self.settings.format, |lines| write(self, place, lines, &mut entries, receipt));
        receipt.unfinished = self.place.filter(|_| self.is_interrupted).map(Position::from);
        outcome.map_err(explain)
    }

    /// [`Sink::tend`], but for the tidying.
    pub(super) fn tend_file(&mut self) -> Option<Duration> {
        if self.sync_due.is_some_and(|due| due <= Instant::now()) {
            self.sync_or_warn();
        }
        if self.schedule.time_left() == Some(Duration::ZERO)
            && let Some(_turn) = self.lock.enter(Duration::ZERO)
        {
            // The next write meets a failure again, and reports it.
            let _ = self.prepare();
        }
        let sync = self.sync_due.map(|due| due.saturating_duration_since(Instant::now()));
        let rotation = self.schedule.time_left().map(|left| if left.is_zero() { WAIT_FOR_TURN } else { left });
        sync.into_iter().chain(rotation).min()
    }

    /// The tidying that is due, once for a file that has been opened and once after rotations.
    pub(super) fn take_chore(&mut self) -> Option<Chore> {
        let is_first = !self.has_tidied && (self.log.is_some() || self.parked.is_some());
        if !std::mem::take(&mut self.has_rotated) && !is_first {
            return None;
        }
        self.has_tidied = true;
        Chore::of(&self.settings)
    }

    /// [`Sink::close`], but it leaves to the caller the tidying that its last rotations have made due.
    pub(super) fn finish(&mut self) -> Option<Chore> {
        self.close_file();
        if self.has_rotated { self.take_chore() } else { None }
    }
}

impl Sink for Writer {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        self.send_lines(entries, receipt)
    }

    fn close(&mut self) {
        tidy_later(self.finish());
    }

    fn give_up(&mut self) {
        self.is_interrupted = false;
        if let Some(stream) = &mut self.stream {
            stream.give_up();
        }
        self.end();
    }

    fn tend(&mut self) -> Option<Duration> {
        let due = self.tend_file();
        tidy_later(self.take_chore());
        due
    }

    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        Some(self)
    }
}

impl ExactlyOnce for Writer {
    fn begin(&mut self) -> Result<Option<Position>, Failure> {
        if !self.is_interrupted {
            let turn = self.turn.take().or_else(|| self.lock.enter(WAIT_FOR_TURN));
            let turn = turn.ok_or_else(|| Failure::new("another queue cannot finish its write to this file"))?;
            let file = self.prepare().map_err(explain)?;
            self.place = match (&self.log, file) {
                (Some(log), Some(file)) => Some(log.end(&file).map_err(explain)?),
                _ => None,
            };
            self.turn = Some(turn);
        }
        Ok(self.place.map(Position::from))
    }

    fn end(&mut self) {
        if !self.is_interrupted && !self.stream.as_ref().is_some_and(Stream::has_begun) {
            self.place = None;
            self.turn = None;
        }
    }

    fn resume(&mut self, position: Position) {
        self.place = Some(position.into());
        self.is_interrupted = true;
        self.turn = Some(self.lock.inherit());
    }
}
