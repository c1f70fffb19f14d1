//! What the opensearch sink makes of each answer, and of nodes that fail.

use std::collections::HashSet;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::opensearch_node::{Request, THREE, busy, error, listen, sink, start, stored, url, with_numbers};
use crate::rig::{Rig, Sample};

fn assert_all_delivered(rig: &mut Rig) {
    rig.wait_until_acknowledged();
    rig.terminate();
    assert!(!rig.stderr().contains("has rejected"), "{}", rig.stderr());
}

/// Runs `test` for each of `cases` at once, as each waits out a pause.
fn for_each<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    thread::scope(|scope| cases.into_iter().for_each(|case| drop(scope.spawn(|| test(case)))));
}

#[test]
fn each_way_to_authenticate_gives_its_header_and_stays_out_of_messages() {
    let cases = [
        ("", "user = 'me'\npassword = 'hush@'", "Basic bWU6aHVzaEA="),
        ("me:hush%40@", "", "Basic bWU6aHVzaEA="),
        ("", "api_key = 'id:hush'", "ApiKey aWQ6aHVzaA=="),
        ("", "api_key = 'aWQ6aHVzaA=='", "ApiKey aWQ6aHVzaA=="),
        ("", "headers.Authorization = 'Bearer hush'", "Bearer hush"),
    ];
    for (user, keys, header) in cases {
        let (mut rig, node) = (Rig::new(), listen());
        rig.append_numbers(0..3);
        let endpoint = format!("http://{user}{}/es/?key=hush", node.local_addr().unwrap());
        rig.start(&format!("type = 'elasticsearch'\nendpoint = '{endpoint}'\nindex = 'logs'\n{keys}"));
        let request = Request::receive(&node);
        assert!(request.post.line.starts_with("POST /es/_bulk?key=hush&filter_path="), "{}", request.post.line);
        let headers = ["content-type", "content-encoding", "authorization"].map(|name| &request.post.headers[name]);
        assert_eq!(headers, ["application/x-ndjson", "gzip", header]);
        request.answer(401, "", "");
        rig.wait_for_message("check `user` and `password` or `api_key`");
        assert!(!rig.stderr().contains("hush") && !rig.stderr().contains(header), "{}", rig.stderr());
    }
}

#[test]
fn a_request_in_doubt_comes_again_unchanged_after_a_kill_and_a_conflict_means_delivered() {
    let (mut rig, node) = with_numbers(3, "");
    let first = Request::receive(&node);
    assert_eq!(HashSet::<String>::from_iter(first.ids()).len(), 3);
    rig.kill();
    rig.start(&sink(&[&node], ""));
    let second = Request::receive(&node);
    assert_eq!(second.post.body, first.post.body);
    second.judge(|_| error(409, "version_conflict_engine", "document already exists"));
    assert_all_delivered(&mut rig);
}

#[test]
fn only_the_documents_that_have_to_wait_come_again_and_a_rejection_behind_them_counts_once() {
    let (mut rig, node) = with_numbers(5, "");
    Request::receive(&node).judge(|message| match message {
        "1" => busy(),
        "2" => error(400, "mapper_parsing", "failed to parse field [message] of type [ip]"),
        "4" => error(503, "unavailable_shards", "primary shard is not active"),
        _ => stored(),
    });
    assert_eq!(Request::receive(&node).judge(|_| busy()), ["1", "4"]);
    assert_eq!(Request::receive(&node).store(), ["1", "4"]);
    rig.wait_until_acknowledged();
    rig.terminate();
    let said = rig.stderr();
    assert!(said.contains("rejected 1 record (1 in all): index logs-") && said.contains("of type [ip]"), "{said}");
    assert_eq!(said.matches("has rejected").count(), 1, "{said}");
}

#[test]
fn a_cluster_that_takes_only_the_end_of_each_request_gets_each_record_once() {
    let (mut rig, node) = with_numbers(200, "");
    let mut taken = Vec::new();
    while taken.len() < 200 {
        let request = Request::receive(&node);
        let mut waiting = request.messages();
        taken.extend(waiting.split_off(waiting.len().saturating_sub(20)));
        request.judge(|message| if waiting.iter().any(|other| other == message) { busy() } else { stored() });
    }
    assert_eq!(HashSet::<String>::from_iter(taken).len(), 200);
    assert_all_delivered(&mut rig);
    assert!(!rig.stderr().contains("is failing"), "{}", rig.stderr());
}

#[test]
fn no_error_of_the_set_up_rejects_a_record() {
    let cases = [
        error(403, "security", "no permissions for [indices:data/write/bulk[s]]"),
        error(404, "index_not_found", "no such index [logs]"),
        error(400, "index_closed", "closed"),
        error(403, "cluster_block", "index [logs] blocked by: [FORBIDDEN/8/index write (api)];"),
        error(429, "cluster_block", "disk usage exceeded flood-stage watermark"),
        error(400, "validation", "Validation Failed: 1: this action would add [2] total shards"),
        error(400, "illegal_argument", "no write index is defined for alias [logs]"),
        error(400, "illegal_argument", "Limit of total fields [5] has been exceeded"),
        error(400, "mapper_parsing", "Failed to parse mapping [_doc]: analyzer [x] has not been configured"),
        error(400, "mapper_parsing", "failed to parse field [host] of type [keyword]"),
        error(400, "strict_dynamic_mapping", "mapping set to strict, dynamic introduction of [pid] is not allowed"),
        error(400, "unheard_of", "something new"),
        error(500, "null_pointer", "oops"),
    ];
    for_each(cases, |item| {
        let (mut rig, node) = with_numbers(3, "");
        for _ in 0..2 {
            assert_eq!(Request::receive(&node).judge(|_| item.clone()), THREE);
        }
        rig.wait_for_message(item["error"]["reason"].as_str().unwrap());
        assert_eq!(Request::receive(&node).store(), THREE);
        assert_all_delivered(&mut rig);
    });
}

#[test]
fn an_unknown_error_rejects_a_record_only_while_its_index_takes_others() {
    let (mut rig, node) = with_numbers(3, "");
    let unknown = error(400, "illegal_argument", "the pipeline's pattern does not match");
    Request::receive(&node).judge(|message| if message == "1" { unknown.clone() } else { stored() });
    rig.wait_until_acknowledged();
    rig.wait_for_message("rejected 1 record (1 in all)");
}

#[test]
fn a_cluster_that_rejects_everything_is_failing() {
    let (mut rig, node) = with_numbers(1, "");
    let reject = || Request::receive(&node).judge(|_| error(400, "document_parsing", "failed to parse field [level]"));
    assert_eq!(reject(), ["0"]);
    rig.append_numbers(1..2);
    assert_eq!(reject(), ["1"]);
    rig.wait_for_message("the cluster takes no records");
}

#[test]
fn a_failed_request_and_a_garbled_short_or_endless_answer_settle_nothing() {
    let items = |count| json!({ "items": vec![json!({ "create": stored() }); count] }).to_string();
    let successes = [
        String::new(),
        "<html>Sign in</html>".into(),
        r#"{"errors":false}"#.into(),
        items(2),
        items(4),
        items(3).replace("201", "\"201\""),
        items(3).replace("create", "delete"),
        items(3).replace("]}", ""),
        " ".repeat(5 << 20) + &items(3),
    ];
    let failures = [302, 400, 403, 404, 409, 429, 500, 503].map(|status| (status, items(3)));
    for_each(successes.map(|body| (200, body)).into_iter().chain(failures), |(status, body)| {
        let (mut rig, node) = with_numbers(3, "");
        assert_eq!(Request::receive(&node).answer(status, "", &body), THREE);
        rig.wait_for_message("is failing");
        let mut taken = Vec::new();
        while taken.len() < 3 {
            taken.extend(Request::receive(&node).store());
        }
        assert_eq!(taken, THREE);
        assert_all_delivered(&mut rig);
    });
}

#[test]
fn retry_after_is_obeyed() {
    let (_rig, node) = with_numbers(1, "");
    let (request, start) = (Request::receive(&node), Instant::now());
    request.answer(429, "Retry-After: 2\r\n", "");
    assert_eq!(Request::receive(&node).store(), ["0"]);
    assert!(start.elapsed() >= Duration::from_secs(2));
}

#[test]
fn a_request_that_is_too_large_is_split_and_a_lone_record_is_cut() {
    let mut rig = Rig::new();
    rig.append_numbers(0..300);
    rig.append(&Sample::new(&[b'x'; 100_000], &[("user", b"ann")]));
    rig.append_numbers(300..600);
    let (node, mut documents, mut requests) = (start(&mut rig, ""), Vec::new(), 0);
    while documents.len() < 601 {
        let request = Request::receive(&node);
        requests += 1;
        if request.post.body.len() > 30_000 {
            request.answer(413, "", "");
        } else {
            documents.extend(request.documents.clone());
            request.store();
        }
    }
    let large = documents.remove(300);
    let message = large["message"].as_str().unwrap();
    assert!(message.len() > 15_000 && message.ends_with("xx[cut]") && large["fields"]["user"] == "ann");
    assert!(documents.iter().zip(0..).all(|(document, number)| document["message"] == format!("{number}")));
    assert!(requests < 50, "{requests} requests");
    assert_all_delivered(&mut rig);
}

#[test]
fn a_proxy_that_finds_everything_too_large_for_a_while_costs_nothing() {
    let mut rig = Rig::new();
    rig.append(&Sample::new(&[b'x'; 20_000], &[]));
    let node = start(&mut rig, "");
    while Request::receive(&node).answer(413, "", "")[0].len() > 8000 {}
    rig.wait_for_message("raise the limit");
    assert_eq!(Request::receive(&node).store(), ["x".repeat(20_000)]);
    assert_all_delivered(&mut rig);
}

#[test]
fn the_next_node_takes_over_from_one_that_fails_in_any_way_and_stays_in_use() {
    let (mut rig, nodes) = (Rig::new(), [(); 5].map(|()| listen()));
    rig.append_numbers(0..3);
    rig.start(&sink(&nodes.each_ref(), "timeout = '3s'"));
    let silent = Request::receive(&nodes[0]);
    drop(Request::receive(&nodes[1]));
    Request::receive(&nodes[2]).answer(503, "", "");
    Request::receive(&nodes[3]).post.stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{").unwrap();
    let last = Request::receive(&nodes[4]);
    assert_eq!(last.ids(), silent.ids());
    last.store();
    rig.wait_for_message(&format!("going on with {}", url(&nodes[4])));
    assert!(!rig.stderr().contains("is failing"), "{}", rig.stderr());

    rig.append_numbers(3..4);
    Request::receive(&nodes[4]).judge(|_| error(503, "cluster_block", "no cluster-manager"));
    assert_eq!(Request::receive(&nodes[0]).store(), ["3"]);
    assert_all_delivered(&mut rig);
}

#[test]
fn a_spool_is_found_again_when_the_nodes_and_the_type_change() {
    let (mut rig, old, new) = (Rig::new(), listen(), listen());
    let start = |rig: &mut Rig, sink: String| {
        let mut command = rig.command(&sink);
        let config = std::fs::read_to_string(rig.path("shmqd.toml")).unwrap();
        std::fs::write(rig.path("shmqd.toml"), format!("state_dir = 'state'\n{config}")).unwrap();
        rig.spawn(&mut command);
    };
    rig.append_numbers(0..3);
    start(&mut rig, sink(&[&old], "spool = '1MiB'"));
    let in_doubt = Request::receive(&old);
    rig.wait_until_acknowledged();
    rig.kill();
    start(&mut rig, sink(&[&new, &old], "spool = '1MiB'").replace("opensearch", "elasticsearch"));
    assert_eq!(Request::receive(&new).post.body, in_doubt.post.body);
}

#[test]
fn one_queue_feeds_the_same_index_of_two_clusters_if_one_is_named() {
    let (mut rig, one, other) = (Rig::new(), listen(), listen());
    rig.append_numbers(0..3);
    rig.start(&format!("{}\n[[queue.app.sink]]\n{}", sink(&[&one], ""), sink(&[&other], "cluster = 'backup'")));
    assert_eq!(Request::receive(&one).store(), THREE);
    assert_eq!(Request::receive(&other).store(), THREE);
}
