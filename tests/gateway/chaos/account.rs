//! What led up to a wrong answer: the requests in its place, the faults, and the gateways' logs, in order of time.

use serde_json::Value;

use super::history::{History, Operation, clock_at};

/// How far back an account reaches, in milliseconds. Sessions last a few seconds, so this covers their logins.
const SPAN: f64 = 20_000.0;

/// `logs` pairs each gateway process's log with the number of its node.
pub fn account(history: &History, logs: &[(usize, String)], wrong: &Operation) -> String {
    let mut lines = faults(history);
    let in_place = history.operations.iter().filter(|operation| operation.place == wrong.place);
    lines.extend(in_place.map(|operation| (operation.start, request(operation))));
    for (node, log) in logs {
        lines.extend(log.lines().filter_map(|line| logged(*node, line, wrong.user())));
    }
    lines.retain(|(time, _)| (wrong.start - SPAN..wrong.end + 2000.0).contains(time));
    lines.sort_by(|one, other| one.0.total_cmp(&other.0));
    lines.iter().map(|(time, text)| format!("{time:9.0} {text}\n")).collect()
}

fn faults(history: &History) -> Vec<(f64, String)> {
    let mut lines: Vec<_> = history.faults.iter().map(|(start, fault)| (*start, format!("=== {fault:?}"))).collect();
    for failover in &history.failovers {
        lines.push((failover.end, "=== the failover is over".to_owned()));
    }
    for loss in &history.losses {
        lines.push((loss.start, format!("=== emptied by {:.0}, noticed by {:.0}", loss.end, loss.noticed)));
    }
    lines
}

fn request(operation: &Operation) -> String {
    let Operation { node, kind, session, outcome, end, rotation, .. } = operation;
    let rotation = rotation.as_ref().map(|(parent, child)| format!(", {parent} -> {child}")).unwrap_or_default();
    format!("node {node}: {kind:?} of {session}: {outcome:?} at {end:.0}{rotation}")
}

/// A line about the user, or about no user.
fn logged(node: usize, line: &str, user: &str) -> Option<(f64, String)> {
    let mut fields: serde_json::Map<String, Value> = serde_json::from_str(line).ok()?;
    let time = humantime::parse_rfc3339(fields.remove("timestamp")?.as_str()?).ok()?;
    let is_relevant = fields.get("subject").is_none_or(|subject| subject == user);
    is_relevant.then(|| (clock_at(time), format!("node {node} logs {}", Value::Object(fields))))
}
