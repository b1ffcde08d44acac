//! The access log's line. It has the shape of every other line, but the general formatter is too slow to run on each
//! request.

use std::cell::RefCell;
use std::fmt::{Display, Write};
use std::net::SocketAddr;

use opentelemetry::TraceId;

use super::address_text::push_address;
use super::logs::{ACCESS, log_format, queue_access_line};
use super::redaction::path_for_log;
use super::request_span::RequestSpan;
use crate::clock;
use crate::config::LogFormat;

thread_local! {
    static TEXT: RefCell<String> = const { RefCell::new(String::new()) };
}

/// What the line says beyond the request's span.
pub struct AccessLine<'a> {
    pub request: &'a RequestSpan<'a>,
    pub subject: Option<&'a str>,
    pub session: Option<&'a str>,
    pub trace_id: Option<TraceId>,
}

impl AccessLine<'_> {
    pub fn log(&self) {
        let Some(format) = log_format() else { return };
        TEXT.with_borrow_mut(|text| {
            text.clear();
            self.write(&mut Line { text, format });
            queue_access_line(text);
        });
    }

    fn write(&self, line: &mut Line<'_>) {
        let request = self.request;
        line.begin();
        line.quoted("request_id", request.request_id);
        line.word("client", |text| push_address(text, request.client));
        line.quoted("method", request.method.as_str());
        // Never the query, which may hold a token.
        line.quoted("path", &path_for_log(request.path));
        line.name("status").push_str(itoa::Buffer::new().format(request.status));
        push_milliseconds(line.name("duration_ms"), request.duration.as_micros() as u64);
        line.quoted("route", request.route);
        for (name, value) in [("reason", request.reason), ("subject", self.subject)] {
            value.inspect(|value| line.quoted(name, value));
        }
        if let Some(session) = self.session {
            line.word("session", |text| text.push_str(session));
        }
        if let Some(upstream) = request.upstream {
            line.word("upstream", |text| push_socket_address(text, upstream));
        }
        if let Some(trace_id) = self.trace_id {
            line.word("trace_id", |text| push_display(text, trace_id));
        }
        line.end();
    }
}

struct Line<'a> {
    text: &'a mut String,
    format: LogFormat,
}

impl Line<'_> {
    fn begin(&mut self) {
        let time = humantime::format_rfc3339_micros(clock::precise_now());
        match self.format {
            LogFormat::Text => push_display(self.text, format_args!("{time}  INFO {ACCESS}:")),
            LogFormat::Json => push_display(self.text, format_args!(r#"{{"timestamp":"{time}","level":"INFO""#)),
        }
    }

    fn end(&mut self) {
        if self.format == LogFormat::Json {
            self.quoted("target", ACCESS);
            self.text.push('}');
        }
        self.text.push('\n');
    }

    /// Gives the text, for the value to follow.
    fn name(&mut self, name: &str) -> &mut String {
        let (before, after) = if self.format == LogFormat::Json { (",\"", "\":") } else { (" ", "=") };
        self.text.extend([before, name, after]);
        self.text
    }

    /// For a value of the gateway's own making, which has nothing to escape.
    fn word(&mut self, name: &str, push_value: impl FnOnce(&mut String)) {
        let quote = if self.format == LogFormat::Json { "\"" } else { "" };
        self.name(name).push_str(quote);
        push_value(self.text);
        self.text.push_str(quote);
    }

    fn quoted(&mut self, name: &str, value: &str) {
        let is_plain = value.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\');
        match self.format {
            _ if is_plain => self.name(name).extend(["\"", value, "\""]),
            LogFormat::Text => push_display(self.name(name), format_args!("{value:?}")),
            LogFormat::Json => push_display(self.name(name), serde_json::Value::from(value)),
        }
    }
}

/// As a float is printed: with no more digits than it needs, and at least one after the point.
fn push_milliseconds(text: &mut String, micros: u64) {
    text.push_str(itoa::Buffer::new().format(micros / 1000));
    let mut digits = itoa::Buffer::new();
    let fraction = digits.format(1000 + micros % 1000)[1..].trim_end_matches('0');
    text.extend([".", if fraction.is_empty() { "0" } else { fraction }]);
}

fn push_socket_address(text: &mut String, address: SocketAddr) {
    if address.is_ipv6() {
        return push_display(text, address);
    }
    push_address(text, address.ip());
    text.extend([":", itoa::Buffer::new().format(address.port())]);
}

fn push_display(text: &mut String, value: impl Display) {
    // Writing to a string cannot fail.
    let _ = write!(text, "{value}");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: LogFormat, subject: &str, micros: u64) -> String {
        let request = RequestSpan {
            request_id: "id",
            client: [10, 0, 20, 255].into(),
            https: false,
            method: &http::Method::GET,
            path: "/a",
            status: 200,
            duration: std::time::Duration::from_micros(micros),
            route: "/",
            reason: None,
            has_successor: false,
            upstream: "[::1]:80".parse().ok(),
        };
        let mut text = String::new();
        let line = AccessLine { request: &request, subject: Some(subject), session: Some("s"), trace_id: None };
        line.write(&mut Line { text: &mut text, format });
        text
    }

    #[test]
    fn any_text_stays_one_value_in_both_formats() {
        for (subject, micros) in [("ann", 0), ("a\" b=\"c\\", 8290), ("zoë\n\u{1b}[0m\u{7f}", 12_005), ("", 1000)] {
            let duration = micros as f64 / 1000.0;
            let fields = format!(
                "Z  INFO access: request_id=\"id\" client=10.0.20.255 method=\"GET\" path=\"/a\" status=200 \
                 duration_ms={duration:?} route=\"/\" subject={subject:?} session=s upstream=[::1]:80\n"
            );
            assert_eq!(line(LogFormat::Text, subject, micros)[26..], fields);
            let json: serde_json::Value = serde_json::from_str(&line(LogFormat::Json, subject, micros)).unwrap();
            assert_eq!([&json["subject"], &json["client"], &json["target"]], [subject, "10.0.20.255", "access"]);
            assert_eq!(json["duration_ms"], duration);
        }
    }
}
