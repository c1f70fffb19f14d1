//! What an error of the file system means for a file sink.

use std::io;

use crate::sink::Failure;

/// Whether time may cure it: a lack of room, or a FIFO without a reader.
pub(super) fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::ENXIO))
}

/// The error with its way out.
pub fn explain(error: io::Error) -> Failure {
    let hint = match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => "; make room",
        Some(libc::EFBIG) => "; rotate the file, or raise the limit on file size",
        Some(libc::ENOENT) => "; make its folder",
        Some(libc::EISDIR) => "; give the path of a file",
        Some(libc::EACCES | libc::EROFS) => "; let the daemon write there, or choose another path",
        Some(libc::ENXIO) => "; nothing reads from it",
        _ => "",
    };
    Failure::new(format_args!("{error}{hint}"))
}
