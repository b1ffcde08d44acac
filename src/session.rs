//! The session rules, pure: a record, a command and `now` go in; a record and an outcome come out.
//!
//! [`Record::check`] answers a request from a cached record. Everything that writes is a method of
//! [`Change`], which the store runs inside a compare-and-swap.

mod change;
mod check;
mod codes;
mod denial;
mod event;
mod grant;
mod login;
mod marks;
mod presented;
mod record;
mod revocation;
mod rotation;
mod step_up;
mod window;

pub use change::Change;
pub use check::NextStep;
pub use codes::{Code, CodeLimits};
pub use denial::{Denial, Ending};
pub use event::{Anomaly, Event};
pub use grant::Grant;
pub use login::Login;
pub use presented::{Link, MARK_MARGIN, Origin, Presented};
pub use record::{Record, Session};
pub use rotation::Refresh;

#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;
