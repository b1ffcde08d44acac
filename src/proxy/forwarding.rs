//! The requests that reach an upstream outside Pingora's proxy loop.

pub mod refresh_relay;
pub mod small_request;
