//! The session rules, pure: a record, a command and `now` go in; a record and an outcome come out.
//!
//! [`Record::check`] answers a request from a cached record. Everything that writes is a method of
//! [`Change`], which the store runs inside a compare-and-swap.

mod adoption;
mod change;
mod check;
mod codes;
mod denial;
mod device_binding;
mod device_policy;
mod event;
mod fleet;
mod generations;
mod grant;
mod lifetimes;
mod lineage;
mod login;
mod login_identity;
mod marks;
mod merge;
mod observation;
mod presented;
mod provider_login;
mod recheck;
mod recheck_schedule;
mod record;
mod revocation;
mod rotation;
mod sign_in;
mod step_up;
mod suspension;
mod unknown_refresh;
mod window;

pub use change::Change;
pub use check::{NextStep, Pass, StreamPass};
pub use codes::{Code, CodeLimits};
pub use denial::{Denial, Ending};
pub use event::{Anomaly, Event};
pub use fleet::{Deployment, Fleet, Unguarded, WideRevocation};
pub use grant::Grant;
pub use lifetimes::Activity;
pub use login::Login;
pub use observation::Issuance;
pub use presented::{Adoption, ForeignLogin, Link, MARK_MARGIN, Origin, Presented};
pub use provider_login::ProviderLogin;
pub use recheck::Approval;
pub use recheck_schedule::RecheckDue;
pub use record::{Record, Session};
pub use revocation::{ForeignCutoff, Spared};
pub use rotation::Refresh;
pub use sign_in::{Refreshed, Return};
pub use unknown_refresh::UnknownRefresh;

#[cfg(test)]
mod browser_tests;
#[cfg(test)]
mod issuer_model;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;
