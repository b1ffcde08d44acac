//! Joins tokens, session rules, the store and issuers: authenticate, log in, renew, refresh, revoke, step up.

mod active_sessions;
mod checking;
mod lifecycle;
mod node;
mod observation;
mod peers;
mod refusal;
mod signing_keys;
mod state;
mod store_watch;

pub use checking::acceptance::check_claims;
pub use checking::advice::{Advice, advice_on_claims, audiences_of};
pub use checking::authenticate::Purpose;
pub use checking::client::{Client, ProofRequest};
pub use checking::diagnosis::{Diagnosis, Signature, diagnose};
pub use checking::identity::Identity;
pub use checking::inspect::TokenStatus;
pub use checking::provider_claims::check_subject;
pub use lifecycle::config_change::SessionTerms;
pub use lifecycle::login::NewSession;
pub use lifecycle::revoke::LogoutScope;
pub use lifecycle::successor::Issued;
pub use lifecycle::via::Via;
pub use node::Node;
pub use observation::message::{Message, Place};
pub use observation::observed::Observed;
pub use peers::Peers;
pub use refusal::{Reason, Refusal};
pub use signing_keys::copy::KeysToCopy;
pub use signing_keys::error::GeneratedKeysError;
pub use state::Auth;
pub use store_watch::StoreWatch;
