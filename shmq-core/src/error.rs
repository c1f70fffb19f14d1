//! What can go wrong, in words that name the thing, the cause and the way out.

use std::{fmt, io};

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no such queue.
    NotFound,
    /// A file of that name exists already.
    AlreadyExists,
    /// The file's or the folder's mode forbids it, or the process lacks a privilege.
    PermissionDenied,
    /// The file is not a queue, or its header is damaged.
    NotAQueue,
    /// The queue was made by a later release of shmq.
    NewerFormat,
    /// The file is shorter than its header says.
    Truncated,
    /// The queue has a consumer already.
    Busy,
    /// Every lane or lease is held by a live producer.
    TooManyProducers,
    /// An argument is out of range.
    InvalidInput,
    /// The system refused; [`Error::errno`] tells why.
    System,
}

/// A failure to create, open, consume or inspect a queue. Appends have [`AppendError`].
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    errno: i32,
    message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let errno = match kind {
            ErrorKind::NotFound => libc::ENOENT,
            ErrorKind::AlreadyExists => libc::EEXIST,
            ErrorKind::PermissionDenied => libc::EACCES,
            ErrorKind::NotAQueue | ErrorKind::Truncated => libc::EBADMSG,
            ErrorKind::NewerFormat => libc::EPROTONOSUPPORT,
            ErrorKind::Busy => libc::EBUSY,
            ErrorKind::TooManyProducers => libc::EUSERS,
            ErrorKind::InvalidInput => libc::EINVAL,
            ErrorKind::System => libc::EIO,
        };
        Self { kind, errno, message: message.into() }
    }

    pub(crate) fn system(error: impl Into<io::Error>) -> Self {
        let errno = error.into().raw_os_error().unwrap_or(libc::EIO);
        let kind = match errno {
            libc::ENOENT => ErrorKind::NotFound,
            libc::EEXIST => ErrorKind::AlreadyExists,
            libc::EACCES | libc::EPERM => ErrorKind::PermissionDenied,
            _ => ErrorKind::System,
        };
        Self { kind, errno, message: nix::errno::Errno::from_raw(errno).desc().to_ascii_lowercase() }
    }

    /// Says what was being attempted.
    pub(crate) fn during(self, attempt: impl fmt::Display) -> Self {
        Self { message: format!("cannot {attempt}: {}", self.message), ..self }
    }

    /// Adds the way out.
    pub(crate) fn hint(self, hint: impl fmt::Display) -> Self {
        Self { message: format!("{}; {hint}", self.message), ..self }
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The system's error number, or the nearest one.
    pub fn errno(&self) -> i32 {
        self.errno
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Readable, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:?})", self.message, self.kind)
    }
}

impl std::error::Error for Error {}

/// Why an append was refused. Nothing of it is in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AppendError {
    /// The queue has no room for this producer now.
    Full,
    /// The record or the batch would not fit even in an empty queue. It is not counted as dropped.
    TooLarge {
        /// The most that one record, or one batch, may take, in bytes.
        limit: usize,
    },
    /// A thread or a forked child found no lane to take or to borrow. It is counted as dropped.
    NoLane,
    /// A [`Draft`](crate::Draft) changed between being measured and being written, or another
    /// process overwrote the lane's links.
    Inconsistent,
    /// The queue's file has been removed, and no consumer will drain it. Open the queue again, or append through a
    /// [`following`](crate::SharedProducer::following) producer. It is counted as dropped. An append that was under
    /// way at that moment may have been delivered all the same.
    Removed,
}

impl fmt::Display for AppendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => f.write_str("the queue is full; drain it or wait for room"),
            Self::TooLarge { limit } => write!(f, "larger than the queue's limit of {limit} bytes; split it"),
            Self::NoLane => f.write_str("every lane is taken; create the queue for more producers"),
            Self::Inconsistent => f.write_str("the record or the lane changed while it was written"),
            Self::Removed => f.write_str("the queue was removed, and nobody drains it any more; open it again"),
        }
    }
}

impl std::error::Error for AppendError {}
