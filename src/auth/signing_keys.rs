//! The keys that sign the gateway's own tokens.

pub mod copy;
pub mod error;
pub mod generation;
pub mod key_rotation;
pub mod management;
pub mod sealing;
pub mod supplied;
