//! What an error of the file system means for a file sink.

use std::io;

use crate::sink::Failure;

/// Whether time may cure it: a lack of room, or a FIFO without a reader.
pub(super) fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::ENXIO))
}

/// Whether the daemon lacks descriptors or memory, so that the error says nothing about the file.
pub fn is_shortage(errno: Option<i32>) -> bool {
    matches!(errno, Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

/// The error with its way out.
pub fn explain(error: io::Error) -> Failure {
    let hint = match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => "; make room",
        Some(libc::EFBIG) => "; rotate the file, or raise the limit on file size",
        Some(libc::EMFILE) => "; raise the limit on open files",
        Some(libc::ENOENT) => "; make its folder",
        Some(libc::EISDIR) => "; give the path of a file",
        Some(libc::EACCES | libc::EROFS) => "; let the daemon write there, or choose another path",
        Some(libc::ENXIO) => "; nothing reads from it",
        _ => "",
    };
    Failure::new(format_args!("{error}{hint}"))
}
