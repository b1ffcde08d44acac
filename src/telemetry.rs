//! Metrics, logs and audit events. Nothing here is ever given a token or a secret.

mod causes;
mod logs;
mod metrics;
mod redaction;
mod refreshers;
mod store_up;

pub use causes::with_causes;
pub use logs::{ACCESS, AUDIT, Throttle, start_logging};
pub use metrics::{CheckPath, Metrics, RouteMetrics};
pub use redaction::path_for_log;
pub use refreshers::Refreshers;
