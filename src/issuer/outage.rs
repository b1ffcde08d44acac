//! The failure of a call to a login system.

/// A peer gave no usable answer. The cause is for the operator's log, not for clients.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Outage(pub String);

impl Outage {
    pub(super) fn new(cause: &str) -> Self {
        Self(cause.to_owned())
    }
}
