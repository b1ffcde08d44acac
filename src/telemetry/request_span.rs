//! The span of a finished request. Of what the client wrote it holds only the path, as the access log has it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http::Method;
use opentelemetry::trace::{SpanContext, SpanKind, Status, TraceState};
use opentelemetry::{InstrumentationScope, KeyValue, SpanId, TraceFlags};
use opentelemetry_sdk::trace::SpanData;

use super::metrics::{CheckPath, Metrics};
use super::redaction::path_for_log;
use super::span_queue::SPANS;
use super::trace_context::{RequestTrace, TraceParent};
use super::trace_notes::trace_notes;

const METHODS: [&str; 9] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "CONNECT", "TRACE"];

pub struct RequestSpan<'a> {
    pub request_id: &'a str,
    pub client: IpAddr,
    pub https: bool,
    pub method: &'a Method,
    pub path: &'a str,
    /// 0 if the client left before any answer.
    pub status: u16,
    pub duration: Duration,
    pub route: &'a str,
    pub reason: Option<&'static str>,
    pub has_successor: bool,
    pub upstream: Option<SocketAddr>,
}

impl RequestSpan<'_> {
    pub fn record(&self, trace: &RequestTrace, metrics: &Metrics) {
        if let Some(own) = trace.own.filter(|own| own.is_sampled) {
            SPANS.push(|| self.data(own, trace.parent), metrics);
        }
    }

    fn data(&self, own: TraceParent, parent: Option<TraceParent>) -> SpanData {
        let method = METHODS.into_iter().find(|known| *known == self.method.as_str());
        let end_time = crate::clock::precise_now();
        SpanData {
            span_context: SpanContext::new(own.trace, own.span, TraceFlags::SAMPLED, false, TraceState::NONE),
            parent_span_id: parent.map_or(SpanId::INVALID, |parent| parent.span),
            parent_span_is_remote: parent.is_some(),
            span_kind: SpanKind::Server,
            name: format!("{} {}", method.unwrap_or("HTTP"), self.route).into(),
            start_time: end_time.checked_sub(self.duration).unwrap_or(end_time),
            end_time,
            attributes: self.attributes(method.unwrap_or("_OTHER")),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: if self.status >= 500 { Status::error(self.reason.unwrap_or_default()) } else { Status::Unset },
            instrumentation_scope: InstrumentationScope::builder("tokenward").build(),
        }
    }

    fn attributes(&self, method: &'static str) -> Vec<KeyValue> {
        let notes = trace_notes();
        let mut attributes = vec![
            KeyValue::new("http.request.method", method),
            KeyValue::new("http.route", self.route.to_owned()),
            KeyValue::new("url.scheme", if self.https { "https" } else { "http" }),
            KeyValue::new("url.path", path_for_log(self.path).into_owned()),
            KeyValue::new("client.address", self.client.to_string()),
            KeyValue::new("tokenward.request_id", self.request_id.to_owned()),
        ];
        let where_known = [
            (self.status > 0).then(|| KeyValue::new("http.response.status_code", i64::from(self.status))),
            self.upstream.map(|address| KeyValue::new("tokenward.upstream", address.to_string())),
            notes.check.map(CheckPath::label).map(|path| KeyValue::new("tokenward.check", path)),
            // An inline renewal runs in a task of its own, which may outlast the request.
            notes
                .renewal
                .or(self.has_successor.then_some("inline"))
                .map(|kind| KeyValue::new("tokenward.renewal", kind)),
            self.reason.map(|reason| KeyValue::new("tokenward.reason", reason)),
        ];
        attributes.extend(where_known.into_iter().flatten());
        attributes
    }
}
