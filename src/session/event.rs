//! What a write did, for the audit log and the metrics.

use super::denial::Ending;
use crate::clock::Millis;
use crate::token::Id;

/// What audit and metrics learn, once the write is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Opened {
        session: Id,
        policy: String,
        device_type: String,
    },
    Ended {
        session: Id,
        policy: String,
        device_type: String,
        why: Ending,
    },
    /// `interval` is the time since the session's last refresh, or since its start.
    Rotated {
        session: Id,
        interval: Millis,
    },
    /// A successor was handed out again after its grace, because the reply was lost.
    Recovered {
        session: Id,
    },
    Anomaly {
        session: Id,
        kind: Anomaly,
    },
}

/// Refresh behaviour that no well-made client shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anomaly {
    /// Within the first tenth of the token's life.
    Early,
    TooOften,
    OtherDevice,
    OtherKey,
}
