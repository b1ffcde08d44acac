//! Metrics, logs, audit events and traces. Nothing here is ever given a token or a secret.

mod access_log;
mod address_text;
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

pub use access_log::AccessLine;
pub use address_text::push_address;
pub use causes::with_causes;
pub use logs::{AUDIT, Throttle, flush_logs, start_logging};
pub use metrics::{CheckPath, Metrics, RouteMetrics};
#[cfg(any(fuzzing, test))]
pub use redaction::path_for_log;
pub use refreshers::Refreshers;
pub use request_span::RequestSpan;
pub use span_queue::{SPANS, encode_spans};
pub use trace_context::RequestTrace;
pub use trace_notes::{note_for_trace, trace_id, with_trace_notes};
