//! Why the store gave no usable answer.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// After a write, this leaves open whether it happened.
    #[error("{0}")]
    Unavailable(String),
    #[error("a stored record is damaged")]
    Damaged,
    #[error("a stored record has format {0}, from a newer release; upgrade this node")]
    NewerFormat(u32),
}
