//! Why a command failed, as the operator reads it.

pub struct Failure(pub String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl Failure {
    pub fn new(cause: impl std::fmt::Display, remedy: &str) -> Self {
        Self(format!("{cause}\n  help: {remedy}"))
    }
}
