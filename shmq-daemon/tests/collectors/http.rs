//! The server's side of one HTTP request.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

pub struct Post {
    pub stream: TcpStream,
    pub line: String,
    /// By their names in lower case.
    pub headers: HashMap<String, String>,
    /// Unpacked.
    pub body: Vec<u8>,
}

impl Post {
    pub fn read(stream: TcpStream) -> Self {
        let mut input = BufReader::new(stream);
        let mut lines = input.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let line = lines.next().unwrap();
        let split = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()));
        let headers: HashMap<String, String> = lines.filter_map(split).collect();
        let (mut content, mut body) = (input.by_ref().take(headers["content-length"].parse().unwrap()), Vec::new());
        match headers.get("content-encoding").map(String::as_str) {
            Some("gzip") => flate2::read::GzDecoder::new(content).read_to_end(&mut body).unwrap(),
            _ => content.read_to_end(&mut body).unwrap(),
        };
        Self { stream: input.into_inner(), line, headers, body }
    }
}

pub fn answer_and_close(stream: &mut TcpStream, status: u16, headers: &str, body: &[u8]) {
    let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
    // shmqd hangs up on an answer that is too long.
    let _ = stream.write_all(&[head.as_bytes(), body].concat());
}
