//! `shmq check`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use shmq_core::Inspector;

use crate::diagnosis::{self, Finding, Verdict};
use crate::screen::{BAD, DOUBTFUL, GOOD, PLAIN, is_closed_pipe, print, print_json};
use crate::table::{self, cell};

/// Verify a queue and diagnose its setting
///
/// It looks at the structure, the consumer, the fill, losses, lanes, permissions, the filesystem and
/// the clock, and gives a remedy for what it finds. The exit status is 1 if the queue cannot be
/// opened, is damaged, or has records that nobody is delivering.
#[derive(Args)]
#[command(after_help = "Examples:\n  shmq check app\n  shmq check app --strict --json")]
pub struct Check {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Exit with status 1 on a warning too
    #[arg(long)]
    strict: bool,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(&self) -> Result<ExitCode> {
        let findings = Inspector::open(&self.queue).map_err(Into::into).and_then(|queue| diagnosis::examine(&queue));
        if self.json
            && let Err(error) = &findings
        {
            let finding =
                Finding { check: "open", status: Verdict::Failure, message: format!("{error:#}"), remedy: None };
            let _ = print_json(&json!({"healthy": false, "findings": [finding]}));
        }
        let findings = findings?;
        let worst_allowed = if self.strict { Verdict::Ok } else { Verdict::Warning };
        let is_healthy = findings.iter().all(|finding| finding.status <= worst_allowed);
        let printed = if self.json {
            print_json(&json!({"healthy": is_healthy, "findings": findings}))
        } else {
            print(&render(&findings))
        };
        match printed {
            Err(error) if !is_closed_pipe(&error) => Err(error),
            _ => Ok(if is_healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        }
    }
}

fn render(findings: &[Finding]) -> String {
    let mut rows = Vec::new();
    for (at, finding) in findings.iter().enumerate() {
        let status = match finding.status {
            Verdict::Ok => cell("ok", GOOD),
            Verdict::Warning => cell("warning", DOUBTFUL),
            Verdict::Failure => cell("failure", BAD),
        };
        rows.push([status, cell(finding.check, PLAIN), cell(&finding.message, PLAIN)]);
        let is_repeated = findings.get(at + 1).is_some_and(|next| next.remedy == finding.remedy);
        if !is_repeated && let Some(remedy) = &finding.remedy {
            rows.push([cell("", PLAIN), cell("", PLAIN), cell(format!("remedy: {remedy}"), PLAIN)]);
        }
    }
    table::render(["STATUS", "CHECK", "FINDING"], rows)
}
