//! Why the store gave no usable answer.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// After a write, this leaves open whether it happened.
    #[error("{0}")]
    Unavailable(String),
    /// The primary has the write, and too few replicas have said so.
    #[error("fewer replicas than store.wait_for_replicas ({0}) confirmed the write")]
    Unconfirmed(u8),
    #[error("a stored record is damaged")]
    Damaged,
    #[error("a stored record has format {0}, from a newer release; upgrade this node")]
    NewerFormat(u32),
}

impl StoreError {
    /// No connection has failed, and none is up yet.
    pub(super) fn unconnected() -> Self {
        Self::Unavailable("not connected to Redis".to_owned())
    }
}
