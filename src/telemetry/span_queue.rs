//! Spans that wait for export. A request never waits for room here.

use std::collections::VecDeque;

use opentelemetry::KeyValue;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::transform::trace::tonic::group_spans_by_resource_and_scope;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SpanData;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use super::metrics::Metrics;

const MAX_WAITING: usize = 4096;
const BATCH: usize = 512;

/// One for the process, as the log is, so that a reload loses nothing.
pub static SPANS: SpanQueue = SpanQueue { waiting: Mutex::new(VecDeque::new()), has_batch: Notify::const_new() };

pub struct SpanQueue {
    waiting: Mutex<VecDeque<SpanData>>,
    has_batch: Notify,
}

impl SpanQueue {
    /// The span is not even built when there is no room. Racers can overshoot the bound by one each.
    pub(super) fn push(&self, span: impl FnOnce() -> SpanData, metrics: &Metrics) {
        if self.waiting.lock().len() >= MAX_WAITING {
            return metrics.spans.with_label_values(&["dropped"]).inc();
        }
        let span = span();
        let mut waiting = self.waiting.lock();
        waiting.push_back(span);
        if waiting.len() == BATCH {
            self.has_batch.notify_one();
        }
    }

    pub async fn until_batch_is_full(&self) {
        while self.waiting.lock().len() < BATCH {
            self.has_batch.notified().await;
        }
    }

    pub fn take_batch(&self) -> Vec<SpanData> {
        let mut waiting = self.waiting.lock();
        let count = waiting.len().min(BATCH);
        waiting.drain(..count).collect()
    }
}

/// The body of an OTLP/HTTP request, in protobuf.
pub fn encode_spans(spans: Vec<SpanData>) -> Vec<u8> {
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let resource = Resource::builder_empty().with_service_name("tokenward").with_attribute(version).build();
    ExportTraceServiceRequest { resource_spans: group_spans_by_resource_and_scope(spans, &(&resource).into()) }
        .encode_to_vec()
}
