//! Where log lines go, and which are kept.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use super::log_queue::{LineKind, LogQueue};
use super::metrics::Metrics;
use crate::config::{Log, LogFormat, LogLevel};

pub(super) const ACCESS: &str = "access";
pub const AUDIT: &str = "audit";

/// A reader that has stalled must not keep the process alive.
const FLUSH_WAIT: Duration = Duration::from_secs(3);

static QUEUE: OnceLock<LogQueue> = OnceLock::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn start_logging(config: &Log, metrics: &Metrics) -> io::Result<()> {
    let queue = QUEUE.get_or_init(|| LogQueue::new(&metrics.log_lines_dropped));
    queue.start_writer()?;
    FORMAT.get_or_init(|| config.format);
    let level = match config.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // Other libraries stay silent at every level: Pingora's lines can quote headers and query strings.
    let targets = Targets::new()
        .with_target("tokenward", level)
        .with_target(AUDIT, LevelFilter::INFO)
        .with_target("pingora_core::services::listening", LevelFilter::WARN);
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .with_writer(QueueWriter { queue, kind: LineKind::Other });
    let lines = match config.format {
        LogFormat::Text => lines.with_ansi(io::stdout().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // This fails only if logging runs already.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
    Ok(())
}

/// `None` until logging has started.
pub(super) fn log_format() -> Option<LogFormat> {
    FORMAT.get().copied()
}

pub(super) fn queue_access_line(line: &str) {
    if let Some(queue) = QUEUE.get() {
        queue.push(LineKind::Access, line.as_bytes());
    }
}

/// Waits until the queued lines are written.
pub fn flush_logs() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(Instant::now() + FLUSH_WAIT);
    }
}

#[derive(Clone, Copy)]
struct QueueWriter {
    queue: &'static LogQueue,
    kind: LineKind,
}

impl MakeWriter<'_> for QueueWriter {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        *self
    }

    fn make_writer_for(&self, line: &tracing::Metadata<'_>) -> Self {
        let kind = if line.target() == AUDIT { LineKind::Audit } else { LineKind::Other };
        Self { kind, ..*self }
    }
}

impl Write for QueueWriter {
    /// The formatter hands over each line whole.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.queue.push(self.kind, line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Lets one line a second through, so that an outage under load does not flood the log.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let allowed = last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1));
        if allowed {
            *last = Some(Instant::now());
        }
        allowed
    }
}
