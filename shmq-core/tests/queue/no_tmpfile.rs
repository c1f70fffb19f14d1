//! Creating a queue where a file cannot be made without a name.

use std::os::unix::fs::OpenOptionsExt;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W};
use shmq_core::{ErrorKind, Options, Queue};

use crate::sandbox::{drain, folder};
use crate::seccomp::{install, step};

/// Has `call` fail with `errno` in this thread, if its argument at `flags_at` has `O_TMPFILE`.
fn refuse_tmpfile(call: libc::c_long, flags_at: u32, errno: i32) {
    install(&mut [
        // `seccomp_data` has the call's number first, and its arguments from byte 16 on.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 3),
        step(BPF_LD | BPF_W | BPF_ABS, 16 + 8 * flags_at, 0),
        step(BPF_JMP | BPF_JSET | BPF_K, (libc::O_TMPFILE & !libc::O_DIRECTORY) as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ]);
}

fn create_when_refused_with(errno: i32) {
    let folder = folder();
    refuse_tmpfile(libc::SYS_openat, 2, errno);
    // musl prefers the older call.
    #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
    refuse_tmpfile(libc::SYS_open, 1, errno);
    let unnamed = std::fs::File::options().write(true).custom_flags(libc::O_TMPFILE).open(&folder);
    assert_eq!(unnamed.unwrap_err().raw_os_error(), Some(errno));

    let options = Options::new().size(128 << 10);
    let queue = Queue::create(folder.path().join("q"), &options).unwrap();
    queue.producer("test").unwrap().append(b"hello").unwrap();
    assert_eq!(drain(&mut queue.consumer().unwrap()), ["hello"]);
    let names: Vec<_> = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(names, ["q"]);

    let Err(error) = Queue::create(folder.path().join("missing/q"), &options) else { panic!("it has no folder") };
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("make its folder first"), "{error}");
}

#[test]
fn a_queue_is_created_without_o_tmpfile_and_nothing_else_is_left() {
    for errno in [libc::EOPNOTSUPP, libc::EISDIR, libc::ENOENT] {
        std::thread::spawn(move || create_when_refused_with(errno)).join().unwrap();
    }
}
