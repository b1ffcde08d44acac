//! The requests that reach an upstream outside Pingora's proxy loop.

pub mod app_call;
pub mod app_reply;
pub mod buffered_call;
pub mod ignored_headers;
pub mod observed_checks;
pub mod observed_message;
pub mod observed_route;
pub mod refresh_relay;
pub mod shared_call;
pub mod sharing_key;
pub mod small_request;
