//! Metrics, logs, audit events and traces. Nothing here is ever given a token or a secret.

mod causes;
mod log_queue;
mod logs;
mod metrics;
mod redaction;
mod refreshers;
mod request_span;
mod span_queue;
mod store_up;
mod trace_context;
mod trace_notes;

pub use causes::with_causes;
pub use logs::{ACCESS, AUDIT, Throttle, flush_logs, start_logging};
pub use metrics::{CheckPath, Metrics, RouteMetrics};
pub use redaction::path_for_log;
pub use refreshers::Refreshers;
pub use request_span::RequestSpan;
pub use span_queue::{SPANS, encode_spans};
pub use trace_context::RequestTrace;
pub use trace_notes::{note_for_trace, trace_id, with_trace_notes};
