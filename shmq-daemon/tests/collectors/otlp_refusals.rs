//! The otlp sink gives up only those records that are shown to be at fault.

use std::net::TcpListener;
use std::ops::Range;

use prost::Message;

use crate::otlp_collector::schema::Status;
use crate::otlp_collector::{PROTOBUF, Request, THREE, partial_success, start, with_three};
use crate::rig::{Rig, accept};

/// What a collector has seen.
#[derive(Default)]
struct Seen {
    taken: Vec<usize>,
    requests: usize,
    probes: usize,
}

/// Answers with the status that `judge` gives to a request's place and numbers, until `last` is taken.
/// A probe has no numbers.
fn serve(collector: &TcpListener, last: usize, mut judge: impl FnMut(usize, &[usize]) -> u16) -> Seen {
    let (mut seen, mut stream) = (Seen::default(), accept(collector));
    while !seen.taken.contains(&last) {
        let request = Request::read(stream);
        let numbers: Vec<usize> = request.messages().iter().filter_map(|message| message.parse().ok()).collect();
        let status = judge(seen.requests, &numbers);
        seen.requests += 1;
        seen.probes += usize::from(request.is_probe());
        if status == 200 {
            seen.taken.extend(numbers);
        }
        stream = request.answer_and_keep(status);
    }
    seen
}

fn with_numbers(numbers: Range<usize>) -> (Rig, TcpListener) {
    let mut rig = Rig::new();
    rig.append_numbers(numbers);
    let collector = start(&mut rig, "", "compression = 'none'");
    (rig, collector)
}

#[test]
fn refused_records_cost_no_other_wherever_they_are() {
    // A record that is first in its request needs a probe, as its refusal looks like an outage.
    let cases: [(u16, &[usize], usize); 5] =
        [(400, &[0], 1), (422, &[17], 0), (413, &[22], 0), (400, &[4, 5, 6, 8], 0), (400, &[1, 3, 5, 7, 9, 11], 0)];
    for (status, bad, probes) in cases {
        let (mut rig, collector) = with_numbers(0..40);
        let seen =
            serve(&collector, 39, |_, numbers| if numbers.iter().any(|n| bad.contains(n)) { status } else { 200 });
        assert_eq!(seen.taken, Vec::from_iter((0..40).filter(|number| !bad.contains(number))));
        assert_eq!(seen.probes, probes, "{bad:?}");
        rig.wait_until_acknowledged();
        rig.wait_for_message(&format!("answered {status}"));
    }
}

#[test]
fn a_lone_record_is_given_up_once_it_is_refused_before_and_after_a_probe() {
    let (mut rig, collector) = with_numbers(0..1);
    let reason = Status { message: "no\nway".into() }.encode_to_vec();
    let refuse = || assert_eq!(Request::receive(&collector).answer(400, "", &reason), ["0"]);
    refuse();
    let probe = Request::receive(&collector);
    assert!(probe.is_probe());
    assert_eq!(probe.accept().len(), 1);
    refuse();
    rig.wait_until_acknowledged();
    rig.wait_for_message(r"no\nway");
    assert!(!rig.stderr().contains("is failing"), "{}", rig.stderr());
}

#[test]
fn a_collector_that_refuses_everything_for_a_while_gets_everything_in_order() {
    // Four records are narrowed down in three requests. The fourth is a probe.
    std::thread::scope(|scope| {
        for (status, refusals) in [(400, 1), (400, 2), (400, 3), (400, 4), (400, 5), (413, 4), (500, 3)] {
            scope.spawn(move || {
                let (mut rig, collector) = with_numbers(0..4);
                let seen = serve(&collector, 3, |place, _| if place < refusals { status } else { 200 });
                rig.wait_until_acknowledged();
                let said = rig.stderr();
                assert_eq!(seen.taken, [0, 1, 2, 3]);
                assert!(!said.contains("rejected"), "{said}");
                assert_eq!(said.contains("is failing"), refusals >= 4 || status == 500, "{said}");
            });
        }
    });
}

#[test]
fn an_outage_during_the_search_for_a_refused_record_loses_and_repeats_no_other() {
    std::thread::scope(|scope| {
        for (status, from) in [400, 503].into_iter().flat_map(|status| (1..10).map(move |from| (status, from))) {
            scope.spawn(move || {
                let (_rig, collector) = with_numbers(0..30);
                let mut seen = serve(&collector, 29, |place, numbers| match place {
                    _ if (from..from + 3).contains(&place) => status,
                    _ if numbers.contains(&7) => 400,
                    _ => 200,
                });
                seen.taken.sort_unstable();
                assert_eq!(seen.taken, Vec::from_iter((0..7).chain(8..30)), "{status} from request {from}");
            });
        }
    });
}

#[test]
fn a_long_run_of_refused_records_costs_two_requests_each_and_spares_a_sound_one_within() {
    let (rig, collector) = with_numbers(0..1010);
    let is_bad = |&number: &usize| number < 1000 && number != 700;
    let seen = serve(&collector, 1009, |_, numbers| if numbers.iter().any(is_bad) { 400 } else { 200 });
    assert_eq!(seen.taken, Vec::from_iter((0..1010).filter(|number| !is_bad(number))));
    assert!(seen.requests < 2100 && seen.probes < 50, "{} requests, {} probes", seen.requests, seen.probes);
    assert!(rig.stderr().contains("is failing"), "{}", rig.stderr());
}

#[test]
fn a_collector_whose_partial_successes_reject_everything_is_failing() {
    let (mut rig, collector) = with_three("", "");
    let reject = || Request::receive(&collector).answer(200, PROTOBUF, &partial_success(3, "over quota".into()));
    assert_eq!(reject(), THREE);
    rig.append_numbers(3..4);
    assert_eq!(reject(), ["3"]);
    let _probe = reject();
    rig.wait_for_message("is failing");
    rig.wait_until_acknowledged();
    assert!(rig.stderr().contains("rejected 3 records") && !rig.stderr().contains("works again"));
    rig.append_numbers(4..5);
    assert_eq!(Request::receive(&collector).accept(), ["4"]);
    rig.wait_for_message("works again");
}

#[test]
fn a_collector_that_has_rejected_a_probe_is_tried_with_one_record_at_a_time() {
    let (mut rig, collector) = with_three("", "");
    let reject = || Request::receive(&collector).answer(200, PROTOBUF, &partial_success(5000, "over quota".into()));
    assert_eq!(reject(), THREE);
    rig.append_numbers(3..4);
    assert_eq!(reject(), ["3"]);
    rig.append_numbers(4..1000);
    let _probe = reject();
    assert_eq!(reject(), ["4"]);
    let _probe = reject();
    let seen = serve(&collector, 999, |_, _| 200);
    assert_eq!(seen.taken, Vec::from_iter(5..1000));
    assert!(seen.requests < 50, "{} requests", seen.requests);
}
