//! The syslog sink, read by the grammar of RFC 5424.

use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream, UdpSocket};

use shmq_text::escape::Escaped;

use crate::rig::{PATIENCE, Rig, Sample, accept};

struct Message {
    /// Priority and version, time, host, program, pid and message id.
    header: Vec<String>,
    fields: Vec<(String, String)>,
    text: String,
}

fn one_line(bytes: &[u8]) -> &str {
    let line = str::from_utf8(bytes).unwrap();
    assert!(!line.contains(char::is_control), "{line:?}");
    line
}

impl Message {
    fn parse(bytes: &[u8]) -> Self {
        let mut header: Vec<_> = one_line(bytes).splitn(7, ' ').map(String::from).collect();
        let body = header.pop().unwrap();
        assert!(header.iter().all(|part| part.is_ascii() && !part.is_empty()) && header[3].len() <= 48);
        let mut fields = Vec::new();
        let Some(mut rest) = body.strip_prefix("[fields@32473") else {
            return Self { header, fields, text: body.strip_prefix("- ").unwrap().into() };
        };
        while let Some(parameter) = rest.strip_prefix(' ') {
            let (name, quoted) = parameter.split_once("=\"").unwrap();
            assert!((1..=32).contains(&name.len()) && name.is_ascii() && !name.contains(['=', ' ', ']', '"']));
            let (mut value, mut characters) = (String::new(), quoted.chars());
            loop {
                match characters.next().unwrap() {
                    '"' => break,
                    ']' => panic!("a bare bracket in {body}"),
                    '\\' if characters.as_str().starts_with(['"', '\\', ']']) => value.extend(characters.next()),
                    other => value.push(other),
                }
            }
            fields.push((name.into(), value));
            rest = characters.as_str();
        }
        Self { header, fields, text: rest.strip_prefix("] ").unwrap().into() }
    }
}

struct Frames(BufReader<TcpStream>);

impl Frames {
    fn accept(listener: &TcpListener) -> Self {
        Self(BufReader::new(accept(listener)))
    }

    fn next(&mut self) -> Vec<u8> {
        let mut digits = Vec::new();
        self.0.read_until(b' ', &mut digits).unwrap();
        let mut frame = vec![0; one_line(&digits).trim_end().parse().unwrap()];
        self.0.read_exact(&mut frame).unwrap();
        frame
    }
}

fn start_tcp(rig: &mut Rig, more: &str) -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.start(&format!(
        "type = 'syslog'\naddress = 'tcp://localhost:{}'\n{more}",
        listener.local_addr().unwrap().port()
    ));
    listener
}

fn assert_whole_or_marked(got: &str, sent: &[u8]) {
    let whole = Escaped(sent).to_string();
    assert!(
        got == whole || got.strip_suffix("[cut]").is_some_and(|start| whole.starts_with(start)),
        "{got} of {whole}"
    );
}

#[test]
fn any_content_is_one_message_within_the_size_and_every_cut_is_marked() {
    for max_size in [480, 1000, 60_000] {
        let (mut rig, samples) = (Rig::new(), Sample::awkward(1000));
        samples.iter().for_each(|sample| rig.append(sample));
        let mut frames = Frames::accept(&start_tcp(&mut rig, &format!("max_size = {max_size}")));
        let mut cut = 0;
        for sample in samples {
            let frame = frames.next();
            let Message { header, fields, text } = Message::parse(&frame);
            assert!(frame.len() <= max_size);
            assert_eq!([&header[0], &header[4], &header[5]], ["<11>1", &std::process::id().to_string(), "-"]);
            let mark = match sample.fields.len() - fields.len() {
                0 => String::new(),
                1 => " [1 field cut]".into(),
                missing => format!(" [{missing} fields cut]"),
            };
            assert_whole_or_marked(text.strip_suffix(&mark).unwrap(), &sample.message);
            fields.iter().zip(&sample.fields).for_each(|(got, sent)| assert_whole_or_marked(&got.1, &sent.1));
            cut += usize::from(one_line(&frame).contains("cut"));
        }
        assert_eq!(cut == 0, max_size == 60_000);
    }
}

#[test]
fn newline_framing_gives_one_line_for_any_content() {
    let (mut rig, samples) = (Rig::new(), Sample::awkward(500));
    samples.iter().for_each(|sample| rig.append(sample));
    let mut lines = BufReader::new(accept(&start_tcp(&mut rig, "framing = 'newline'\nmax_size = 60000"))).split(b'\n');
    for sample in samples {
        let message = Message::parse(&lines.next().unwrap().unwrap());
        assert_eq!((&*message.header[0], message.text), ("<11>1", Escaped(&sample.message).to_string()));
    }
}

#[test]
fn every_facility_but_the_kernels_keeps_its_number() {
    let names = "user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp audit alert clock \
                 local0 local1 local2 local3 local4 local5 local6 local7";
    let mut rig = Rig::new();
    names.split(' ').for_each(|name| rig.append(&Sample::new(b"m", &[("facility", name.as_bytes())])));
    let mut frames = Frames::accept(&start_tcp(&mut rig, ""));
    for number in 1..24 {
        assert_eq!(Message::parse(&frames.next()).header[0], format!("<{}>1", number * 8 + 3));
    }
}

#[test]
fn the_local_format_is_one_line_that_a_tag_cannot_reshape() {
    let (mut rig, mut buffer) = (Rig::new(), [0; 1000]);
    let socket = rig.listen();
    rig.append(&Sample::new(b"a\nb", &[("facility", b"mail"), ("user", b"x y=1")]));
    rig.append(&Sample::new(b"not the kernel", &[("facility", b"kern")]));
    Sample::awkward(500).iter().for_each(|sample| rig.append(sample));
    rig.start("type = 'syslog'\naddress = './socket'\nmax_size = 600");
    let pid = format!("[{}]: ", std::process::id());
    for at in 0..502 {
        let len = socket.recv(&mut buffer).unwrap();
        let (start, rest) = one_line(&buffer[..len]).split_at("<11>Jan  2 03:04:05 ".len());
        let (tag, text) = rest.split_once(&pid).unwrap();
        assert!(len <= 600 && !tag.is_empty() && !tag.contains([' ', ':', '[', ']']));
        assert_eq!(&start[..4], if at == 0 { "<19>" } else { "<11>" });
        assert!(at != 0 || (tag, text) == ("web", r#"a\nb facility=mail user="x y=1""#));
    }
}

#[test]
fn a_receiver_that_stalls_gets_every_frame_whole_and_once() {
    let mut rig = Rig::new();
    let message = |number: usize| format!("{number:07001}");
    (0..2500).for_each(|number| rig.producer.append(message(number).as_bytes()).unwrap());
    let mut frames = Frames::accept(&start_tcp(&mut rig, ""));
    rig.wait_for_message("stopped reading");
    (0..2500).for_each(|number| assert!(Message::parse(&frames.next()).text == message(number)));
}

#[test]
fn nothing_is_written_to_a_connection_that_the_receiver_has_closed() {
    let mut rig = Rig::new();
    let listener = start_tcp(&mut rig, "");
    for number in 0..3 {
        rig.append_numbers(number..number + 1);
        assert_eq!(Message::parse(&Frames::accept(&listener).next()).text, number.to_string());
    }
}

#[test]
fn records_wait_while_the_udp_port_is_closed() {
    let (mut rig, mut buffer) = (Rig::new(), [0; 1000]);
    // While it is connected to itself, the port refuses everybody else.
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    socket.connect(address).unwrap();
    rig.append_numbers(0..20);
    rig.start(&format!("type = 'syslog'\naddress = 'udp://{address}'\nfacility = 'LOCAL0'"));
    rig.wait_for_message("refused");
    drop(socket);
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for number in 0..20 {
        let len = socket.recv(&mut buffer).unwrap();
        let message = Message::parse(&buffer[..len]);
        assert_eq!((&*message.header[0], message.text), ("<134>1", number.to_string()));
    }
}

#[test]
fn a_loss_has_a_message_id_that_no_record_has() {
    let mut rig = Rig::overflowed();
    let mut frames = Frames::accept(&start_tcp(&mut rig, ""));
    let loss = std::iter::repeat_with(|| Message::parse(&frames.next())).find(|got| got.header[5] != "-").unwrap();
    assert_eq!([&loss.header[0], &loss.header[5]], ["<12>1", "dropped"]);
    assert!(loss.text.contains("3 records dropped"));
}
