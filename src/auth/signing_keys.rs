//! The keys that sign the gateway's own tokens.

pub mod error;
pub mod generation;
pub mod management;
pub mod rotation;
pub mod supplied;
