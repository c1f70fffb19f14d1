//! The levels and pids that `auto` finds in plain text.

use shmq_core::Level::{self, *};
use shmq_text::reading::{Reading, Syntax};

use crate::properties::{LIMIT, UNNAMED, read};

/// The lines are read in turn, and each must stay whole.
#[track_caller]
fn assert_labels(cases: &[(Level, u32, &str)]) {
    let text = cases.iter().map(|case| case.2).collect::<Vec<_>>().join("\n");
    let records = read(Reading { parse: Some(Syntax::Auto), ..Reading::default() }, LIMIT, text.as_bytes());
    assert_eq!(records.len(), cases.len());
    for (record, case) in records.iter().zip(cases) {
        assert_eq!((record.level, record.pid.unwrap_or(0), str::from_utf8(&record.message).unwrap()), *case);
    }
}

#[test]
fn common_formats_have_their_levels() {
    assert_labels(&[
        (Error, 12, "2026/01/02 03:04:05 [error] 12#12: *1 open() failed"),
        (Emergency, 1, "2026/01/02 03:04:05 [emerg] 1#1: bind() failed"),
        (Emergency, 0, "nginx: [emerg] unknown directive"),
        (Warning, 35, "[Fri Jan 02 03:04:05.678 2026] [core:warn] [pid 35:tid 4] AH00098"),
        (Error, 0, "SEVERE: order failed"),
        (Debug, 0, "FINE: order 7"),
        (Error, 0, "03:04:05.678 [main] ERROR com.example.Shop -- order failed"),
        (Warning, 0, "2026-01-02 03:04:05,678 WARN [pool-1 thread] a.B: ERROR ahead"),
        (Info, 0, "2026-01-02T03:04:05.678+01:00  INFO 77 --- [main] a.B : started"),
        (Debug, 0, "0    [main] DEBUG a.B  - log4j 1"),
        (Error, 0, "[main] ERROR a.B - slf4j"),
        (Info, 0, "[INFO] BUILD SUCCESS"),
        (Critical, 0, "CRITICAL:shop.pay:no card"),
        (Error, 0, "2026-01-02 03:04:05,678 - shop - ERROR - no card"),
        (Info, 0, "INFO:     Uvicorn running"),
        (Error, 0, "[2026-01-02 03:04:05 +0000] [7] [ERROR] Worker failed"),
        (Warning, 0, "[2026-01-02 03:04:05,678: WARNING/MainProcess] slow"),
        (Error, 0, "2026/01/02 03:04:05 ERROR order failed id=7"),
        (Warning, 0, "2026-01-02T03:04:05.678Z\twarn\tshop/pay.go:7\tslow"),
        (Error, 0, "E0102 03:04:05.678901      12 pay.go:7] no card"),
        (Error, 0, "[2026-01-02T03:04:05Z ERROR shop] no card"),
        (Warning, 0, "warning: unused variable"),
        (Critical, 0, "panic: runtime error: index out of range"),
        (Critical, 0, "fatal error: all goroutines are asleep - deadlock!"),
        (Error, 0, "Exception in thread \"main\" java.lang.Error"),
        (Error, 0, "TypeError: x is not a function"),
    ]);
}

#[test]
fn postgres_supplements_have_the_level_of_their_message() {
    assert_labels(&[
        (Info, 41, "2026-01-02 03:04:05.678 UTC [41] LOG:  checkpoint starting"),
        (Error, 42, "2026-01-02 03:04:05.678 +03 [42] shop@shop ERROR:  duplicate key"),
        (Error, 42, "2026-01-02 03:04:05.678 +03 [42] shop@shop DETAIL:  Key (id)=(1) already exists."),
        (Error, 42, "2026-01-02 03:04:05.678 +03 [42] shop@shop STATEMENT:  insert into t values (1)"),
        (UNNAMED, 43, "2026-01-02 03:04:05.678 UTC [43] HINT:  another process"),
        (Critical, 44, "2026-01-02 03:04:05.678 UTC [44] [unknown]@[unknown] FATAL:  no such role"),
        (Debug, 0, "DEBUG2:  no prefix"),
    ]);
}

#[test]
fn a_level_within_prose_is_none() {
    let lines = [
        "no ERROR was found",
        "Error handling is hard",
        "ALERT THE CREW",
        "3 errors, 1 warning: see above",
        "0 ERROR lines were found",
        "[see the error] above",
        "  ERROR: quoted",
        "Shop: [error] is a word",
        r#"10.0.0.1 - - [02/Jan/2026:03:04:05 +0000] "GET /ERROR HTTP/1.1" 200 5 "-" "[error]""#,
        "2026-01-02 03:04:05 user typed ERROR",
    ];
    assert_labels(&lines.map(|line| (UNNAMED, 0, line)));
}
