//! The one place that reads the wall clock. Rules take `now` as an argument.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A point in time as milliseconds since the Unix epoch, or a span in milliseconds.
pub type Millis = i64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;

#[allow(clippy::disallowed_methods)]
pub fn now() -> Millis {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
}

/// Rounds down to the precision of a JWT time.
pub fn whole_second(time: Millis) -> Millis {
    time - time.rem_euclid(SECOND)
}

/// A negative span is no time at all.
pub fn duration(span: Millis) -> Duration {
    Duration::from_millis(span.max(0).unsigned_abs())
}

pub fn rfc3339(time: Millis) -> String {
    // The formatter fails past the year 9999.
    const LAST: Millis = 253_402_300_799 * SECOND;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + duration(time.min(LAST))).to_string()
}

/// For a trace, whose spans need finer times than a session does.
#[allow(clippy::disallowed_methods)]
pub fn precise_now() -> SystemTime {
    SystemTime::now()
}
