//! A node of a cluster that gives the answers a test chooses.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::http::{Post, answer_and_close};
use crate::rig::{Rig, accept};

pub const THREE: [&str; 3] = ["0", "1", "2"];

/// A bulk request that waits for its answer.
pub struct Request {
    pub post: Post,
    /// What each `create` says: the index and the id.
    pub actions: Vec<Value>,
    pub documents: Vec<Value>,
}

impl Request {
    pub fn receive(node: &TcpListener) -> Self {
        let post = Post::read(accept(node));
        let lines = str::from_utf8(&post.body).unwrap().strip_suffix('\n').unwrap().split('\n');
        let lines: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
        let (actions, documents) = lines.chunks(2).map(|pair| (pair[0]["create"].clone(), pair[1].clone())).unzip();
        Self { post, actions, documents }
    }

    pub fn ids(&self) -> Vec<String> {
        self.actions.iter().map(|action| action["_id"].as_str().unwrap().into()).collect()
    }

    pub fn messages(&self) -> Vec<String> {
        self.documents.iter().map(|document| document["message"].as_str().unwrap().into()).collect()
    }

    /// Answers for the whole request, and gives the messages that were in it.
    pub fn answer(mut self, status: u16, headers: &str, body: &str) -> Vec<String> {
        answer_and_close(&mut self.post.stream, status, headers, body.as_bytes());
        self.messages()
    }

    /// Answers with the item that `judge` gives for each message.
    pub fn judge(self, mut judge: impl FnMut(&str) -> Value) -> Vec<String> {
        let items: Vec<_> = self.messages().iter().map(|message| json!({ "create": judge(message) })).collect();
        self.answer(200, "", &json!({ "items": items }).to_string())
    }

    pub fn store(self) -> Vec<String> {
        self.judge(|_| stored())
    }
}

pub fn stored() -> Value {
    json!({ "status": 201 })
}

pub fn error(status: u16, kind: &str, reason: &str) -> Value {
    json!({ "status": status, "error": { "type": format!("{kind}_exception"), "reason": reason } })
}

pub fn busy() -> Value {
    error(429, "rejected_execution", "the queue is full")
}

pub fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

pub fn url(node: &TcpListener) -> String {
    format!("http://{}", node.local_addr().unwrap())
}

pub fn sink(nodes: &[&TcpListener], more: &str) -> String {
    let urls: Vec<_> = nodes.iter().map(|node| url(node)).collect();
    format!("type = 'opensearch'\nendpoint = {urls:?}\nindex = 'logs-%Y.%m.%d'\n{more}")
}

pub fn start(rig: &mut Rig, more: &str) -> TcpListener {
    let node = listen();
    rig.start(&sink(&[&node], more));
    node
}

/// A running daemon that has `count` records to send, from 0 on.
pub fn with_numbers(count: usize, more: &str) -> (Rig, TcpListener) {
    let mut rig = Rig::new();
    rig.append_numbers(0..count);
    let node = start(&mut rig, more);
    (rig, node)
}
