//! The one thread that has watches look as soon as a process ends or a lease may have.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

use super::watch::{Depth, Watch};
use crate::mutex::lock;

/// A watch that asks for another look gets it after this long.
const RECHECK: Duration = Duration::from_millis(25);
/// In a storm the thread rests this many times as long as it has worked.
const REST_FACTOR: u32 = 9;
/// The tokens of the two descriptors that are no pidfds. Watches have the numbers above.
const CLOSINGS: u64 = 0;
const RECHECKS: u64 = 1;

/// A watch, and how inotify names its file.
type Subscriber = (Weak<Watch>, Option<WatchDescriptor>);

struct Shared {
    epoll: Epoll,
    /// A lease ends when the last reference to its description goes, which inotify tells as a close. That shows an
    /// exec, and a death in another pid namespace. Without it they show at the main thread's next tick.
    closings: Option<Inotify>,
    has_rechecks: EventFd,
    next_token: AtomicU64,
    watches: Mutex<BTreeMap<u64, Subscriber>>,
    /// The watches that are to look again, and how closely.
    rechecks: Mutex<BTreeMap<u64, Depth>>,
}

/// It lasts as long as the process.
pub struct Waiter(Arc<Shared>);

/// One watch's place at the waiter.
pub(super) struct Subscription {
    shared: Arc<Shared>,
    token: u64,
}

impl Waiter {
    pub fn start() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let has_rechecks = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&has_rechecks, EpollEvent::new(EpollFlags::EPOLLIN, RECHECKS))?;
        let closings = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).ok();
        let closings = closings.filter(|fd| epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, CLOSINGS)).is_ok());
        let (watches, rechecks) = Default::default();
        let next_token = (RECHECKS + 1).into();
        let shared = Arc::new(Shared { epoll, closings, has_rechecks, next_token, watches, rechecks });
        let for_thread = Arc::clone(&shared);
        thread::Builder::new().name("exits".into()).spawn(move || for_thread.serve())?;
        Ok(Self(shared))
    }

    pub(super) fn subscribe(&self, watch: &Weak<Watch>, queue: &File) -> Subscription {
        let path = format!("/proc/self/fd/{}", queue.as_raw_fd());
        let closings = self.0.closings.as_ref();
        let closing = closings.and_then(|closings| closings.add_watch(&*path, AddWatchFlags::IN_CLOSE_WRITE).ok());
        let token = self.0.next_token.fetch_add(1, Relaxed);
        lock(&self.0.watches).insert(token, (Weak::clone(watch), closing));
        Subscription { shared: Arc::clone(&self.0), token }
    }
}

impl Shared {
    fn serve(&self) {
        let mut events = [EpollEvent::empty(); 64];
        let mut recheck_at: Option<Instant> = None;
        loop {
            let left = recheck_at.map(|at| at.saturating_duration_since(Instant::now()) + Duration::from_millis(1));
            let timeout = left.and_then(|left| left.try_into().ok()).unwrap_or(EpollTimeout::NONE);
            let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
            let began = Instant::now();
            let mut due = BTreeMap::new();
            if recheck_at.take_if(|at| *at <= began).is_some() {
                due = std::mem::take(&mut lock(&self.rechecks));
            }
            for token in events[..count].iter().map(EpollEvent::data) {
                match token {
                    RECHECKS => _ = self.has_rechecks.read(),
                    CLOSINGS => due.extend(self.take_closings().into_iter().map(|token| (token, Depth::Leases))),
                    _ => _ = due.entry(token).or_insert(Depth::Changes),
                }
            }
            for (token, depth) in due {
                let watch = lock(&self.watches).get(&token).and_then(|(watch, _)| watch.upgrade());
                watch.into_iter().for_each(|watch| watch.look(depth));
            }
            if !lock(&self.rechecks).is_empty() {
                recheck_at.get_or_insert(began + RECHECK);
            }
            thread::sleep((began.elapsed() * REST_FACTOR).min(Duration::from_millis(250)));
        }
    }

    /// The watches whose files somebody has closed.
    fn take_closings(&self) -> Vec<u64> {
        let batches = std::iter::from_fn(|| self.closings.as_ref()?.read_events().ok()).take(64);
        let closed: Vec<_> = batches.flatten().map(|event| Some(event.wd)).collect();
        let watches = lock(&self.watches);
        let tokens = watches.iter().filter(|(_, (_, closing))| closed.contains(closing)).map(|(&token, _)| token);
        let tokens: Vec<_> = tokens.collect();
        // The kernel tells of a close just before it drops the locks.
        lock(&self.rechecks).extend(tokens.iter().map(|&token| (token, Depth::Leases)));
        tokens
    }
}

impl Subscription {
    /// Has the watch look when the process exits, and again when it is reaped.
    pub(super) fn wait_for(&self, pidfd: Option<BorrowedFd<'_>>) {
        let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, self.token);
        // After a failure the main thread's tick finds the end.
        let _ = pidfd.map(|pidfd| self.shared.epoll.add(pidfd, event));
    }

    pub(super) fn look_again(&self) {
        let mut rechecks = lock(&self.shared.rechecks);
        if rechecks.is_empty() {
            let _ = self.shared.has_rechecks.write(1);
        }
        rechecks.entry(self.token).or_insert(Depth::Changes);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut watches = lock(&self.shared.watches);
        let closing = watches.remove(&self.token).and_then(|(_, closing)| closing);
        // A later watch of the same file has been given the same descriptor.
        let closing = closing.filter(|&closing| watches.values().all(|(_, other)| *other != Some(closing)));
        let _ = self.shared.closings.as_ref().zip(closing).map(|(closings, closing)| closings.rm_watch(closing));
    }
}
