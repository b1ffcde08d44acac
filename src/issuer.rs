//! Calls to login systems: key sets, introspection, rechecks, shared refreshes and the code flow.

mod body_verdict;
mod breaker;
mod call_limits;
mod discovery;
mod http_client;
mod introspection;
mod issuer_keys;
mod outage;
mod provider;
mod recheck;
mod shared_refresh;
mod single_flight;
mod token_reply;

pub use body_verdict::BodyVerdict;
pub use http_client::HttpClient;
pub use introspection::Introspector;
pub use issuer_keys::{IssuerKeys, MAX_SKIPPED_LINES, TEMPLATE_FOR_ISS, TEMPLATE_REMEDY, Verdict};
pub use outage::Outage;
pub use provider::{Provider, Userinfo};
pub use recheck::{RecheckAnswer, Rechecker};
pub use shared_refresh::{SharedAnswer, SharedRefreshes, SharingError};
pub use token_reply::{ProviderTokens, is_error_code};
