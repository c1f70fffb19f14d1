//! The journald sink, read as the native protocol says.

use std::fs::File;
use std::io::{IoSliceMut, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use shmq_core::Options;

use crate::rig::{Rig, Sample};

const SINK: &str = "type = 'journald'\nsocket = 'socket'";

struct Entry(Vec<(String, Vec<u8>)>);

impl Entry {
    fn receive(socket: &UnixDatagram) -> Self {
        let (mut bytes, mut control) = (vec![0; 1 << 18], nix::cmsg_space!([i32; 1]));
        let mut parts = [IoSliceMut::new(&mut bytes)];
        let got =
            recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC).unwrap();
        let (len, attached) = (got.bytes, got.cmsgs().unwrap().next());
        bytes.truncate(len);
        if let Some(ControlMessageOwned::ScmRights(files)) = attached {
            let mut file = File::open(format!("/proc/self/fd/{}", files[0])).unwrap();
            nix::unistd::close(files[0]).unwrap();
            let seals = SealFlag::from_bits_truncate(fcntl(&file, FcntlArg::F_GET_SEALS).unwrap());
            assert!(
                len == 0 && seals.contains(SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW)
            );
            file.read_to_end(&mut bytes).unwrap();
        }
        Self::parse(&bytes)
    }

    fn parse(mut rest: &[u8]) -> Self {
        let mut fields = Vec::new();
        while !rest.is_empty() {
            let end = rest.iter().position(|byte| !matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_')).unwrap();
            assert!(rest[0].is_ascii_uppercase() && end <= 64);
            let (value, after) = match rest[end..].split_first().unwrap() {
                (b'=', text) => text.split_at(text.iter().position(|&byte| byte == b'\n').unwrap()),
                (b'\n', binary) => binary[8..].split_at(u64::from_le_bytes(*binary.first_chunk().unwrap()) as usize),
                (other, _) => panic!("byte {other} in a name"),
            };
            fields.push((String::from_utf8(rest[..end].into()).unwrap(), value.into()));
            rest = after.strip_prefix(b"\n").unwrap();
        }
        Self(fields)
    }

    fn only(&self, name: &str) -> &[u8] {
        let values: Vec<_> = self.0.iter().filter(|field| field.0 == name).collect();
        assert_eq!(values.len(), 1, "{name}");
        &values[0].1
    }

    /// The fields that follow the message.
    fn added(&self) -> &[(String, Vec<u8>)] {
        &self.0[self.0.iter().position(|field| field.0 == "MESSAGE").unwrap() + 1..]
    }
}

fn started(mut rig: Rig, samples: &[Sample]) -> (Rig, UnixDatagram) {
    let socket = rig.listen();
    samples.iter().for_each(|sample| rig.append(sample));
    rig.start(SINK);
    (rig, socket)
}

#[test]
fn any_content_arrives_exactly_and_adds_no_field() {
    let samples = Sample::awkward(1000);
    let (_rig, socket) = started(Rig::new(), &samples);
    for sample in samples {
        let entry = Entry::receive(&socket);
        assert_eq!((entry.only("MESSAGE"), entry.only("PRIORITY")), (&*sample.message, &b"3"[..]));
        assert_eq!(entry.only("SYSLOG_PID"), std::process::id().to_string().as_bytes());
        assert!(entry.added().iter().map(|field| &field.1).eq(sample.fields.iter().map(|field| &field.1)));
        assert!(sample.tag.is_empty() || !entry.only("SYSLOG_IDENTIFIER").iter().any(u8::is_ascii_control));
    }
}

#[test]
fn a_key_cannot_take_a_name_that_says_who_logged() {
    let keys = ["message", "_PID", "syslog.pid", "unit", "shmq_event", "", "2xx", "code.file", "facility"];
    let (_rig, socket) = started(Rig::new(), &[Sample::new(b"m", &keys.map(|key| (key, &b"mail"[..])))]);
    let entry = Entry::receive(&socket);
    let names: Vec<_> = entry.added().iter().map(|field| &*field.0).collect();
    assert_eq!(names.join(" "), "F_MESSAGE F__PID F_SYSLOG_PID F_UNIT F_SHMQ_EVENT F_ F_2XX CODE_FILE FACILITY");
    assert_eq!(entry.only("SYSLOG_FACILITY"), b"2");
}

#[test]
fn the_facilities_between_ftp_and_local0_keep_their_numbers() {
    let samples = ["ntp", "audit", "alert", "clock"].map(|name| Sample::new(b"m", &[("facility", name.as_bytes())]));
    let (_rig, socket) = started(Rig::new(), &samples);
    for number in 12..16 {
        assert_eq!(Entry::receive(&socket).only("SYSLOG_FACILITY"), number.to_string().as_bytes());
    }
}

#[test]
fn a_large_entry_goes_whole_in_a_sealed_file_and_a_huge_one_is_marked() {
    let [large, huge] = [1 << 20, 17 << 20].map(|len| Sample::new(&vec![b'\n'; len], &[]));
    let rig = Rig::with(&Options::new().size(80 << 20).max_record(18 << 20));
    let (_rig, socket) = started(rig, &[large.clone(), huge.clone()]);
    assert!(Entry::receive(&socket).only("MESSAGE") == large.message);
    assert!(Entry::receive(&socket).only("MESSAGE") == [&huge.message[..16 << 20], b"[cut]"].concat());
}

#[test]
fn records_wait_for_a_socket_that_is_missing_stalled_or_replaced() {
    let mut rig = Rig::new();
    rig.append_numbers(0..10);
    rig.start(SINK);
    rig.wait_for_message("No such file");
    let expect = |socket: &UnixDatagram, numbers: std::ops::Range<usize>| {
        numbers.for_each(|number| assert_eq!(Entry::receive(socket).only("MESSAGE"), number.to_string().as_bytes()));
    };
    let first = rig.listen();
    expect(&first, 0..10);
    rig.wait_until_acknowledged();
    rig.append_numbers(10..2000);
    rig.wait_for_message("stopped reading");
    expect(&first, 10..2000);
    let second = rig.listen();
    rig.append_numbers(2000..2010);
    expect(&second, 2000..2010);
}

#[test]
fn a_loss_is_an_entry_with_its_count() {
    let (_rig, socket) = started(Rig::overflowed(), &[]);
    let loss = std::iter::repeat_with(|| Entry::receive(&socket)).find(|entry| entry.only("PRIORITY") == b"4").unwrap();
    assert_eq!((loss.only("SHMQ_EVENT"), loss.only("SHMQ_COUNT")), (&b"dropped"[..], &b"3"[..]));
}
