//! Refusing a tag, a queue, or records that find no lane, in the same way for every kind of producer.

use crate::error::{AppendError, Error, ErrorKind};
use crate::layout::origin::Origin;
use crate::ownership::Attachment;
use crate::sys::atomic::Relaxed;

pub(crate) fn check_tag(tag: &[u8]) -> Result<(), Error> {
    if tag.len() > Origin::MAX_TAG {
        let cause = format!("the tag has {} bytes; give {} at most", tag.len(), Origin::MAX_TAG);
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    Ok(())
}

pub(super) fn refuse_relay(attachment: &Attachment) -> Result<(), Error> {
    if attachment.region().geometry.is_relay {
        let error = Error::new(ErrorKind::InvalidInput, "it is a relay, which only shmqd fills; append to its queue");
        return Err(error.during(format_args!("append to {}", attachment.file.location)));
    }
    Ok(())
}

pub(super) fn attach_error(attachment: &Attachment, error: std::io::Error) -> Error {
    let error = match error.raw_os_error() {
        Some(libc::EUSERS) => {
            let lanes = attachment.region().geometry.lanes;
            Error::new(ErrorKind::TooManyProducers, format!("it is made for {lanes} producers, and all are in use"))
                .hint("create it with more producers")
        }
        _ => Error::system(error).hint("a producer must be able to open and lock the file"),
    };
    error.during(format_args!("append to {}", attachment.file.location))
}

pub(super) fn table_error(error: std::io::Error) -> Error {
    Error::system(error).during("map a producer's thread table")
}

/// Notes dropped records that nobody will read of in this file, for a follower to report in the next.
pub(super) fn refuse_as_abandoned(attachment: &Attachment, records: u64) -> AppendError {
    attachment.refused_as_abandoned.fetch_add(records, Relaxed);
    AppendError::Removed
}

/// Counts records that had no lane to be counted in.
#[cold]
pub(crate) fn drop_unplaced(attachment: &Attachment, records: u64) -> AppendError {
    let header = attachment.region().header();
    header.unplaced.fetch_add(records, Relaxed);
    header.bell.ring();
    AppendError::NoLane
}
