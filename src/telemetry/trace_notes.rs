//! What the code deep inside a request knows of its trace and tells its span, with no argument passed down.

use std::cell::Cell;

use opentelemetry::TraceId;
use tracing::field::{DisplayValue, display};

use super::metrics::CheckPath;

tokio::task_local! {
    static NOTES: Cell<TraceNotes>;
}

#[derive(Clone, Copy, Default)]
pub struct TraceNotes {
    pub id: Option<TraceId>,
    pub check: Option<CheckPath>,
    pub renewal: Option<&'static str>,
}

/// Gives `work` notes of its own, which begin as the caller's. A request's background work thus keeps its trace id.
pub fn with_trace_notes<F: Future>(work: F) -> impl Future<Output = F::Output> {
    NOTES.scope(Cell::new(trace_notes()), work)
}

/// Does nothing outside [`with_trace_notes`].
pub fn note_for_trace(change: impl FnOnce(&mut TraceNotes)) {
    let _ = NOTES.try_with(|cell| {
        let mut notes = cell.get();
        change(&mut notes);
        cell.set(notes);
    });
}

pub fn trace_notes() -> TraceNotes {
    NOTES.try_with(Cell::get).unwrap_or_default()
}

/// For the field `trace_id` of a log line.
pub fn trace_id() -> Option<DisplayValue<TraceId>> {
    trace_notes().id.map(display)
}
