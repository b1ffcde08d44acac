//! The embedded store, for one machine.

pub mod backend;
pub mod file;
pub mod reader;
pub mod writer;
