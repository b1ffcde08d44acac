//! Calls to login systems: key sets, introspection and shared refreshes.

mod breaker;
mod http_client;
mod introspection;
mod issuer_keys;
mod outage;
mod shared_refresh;
mod single_flight;

pub use http_client::HttpClient;
pub use introspection::Introspector;
pub use issuer_keys::{IssuerKeys, Verdict};
pub use shared_refresh::{SharedAnswer, SharedRefreshes, SharingError};
