//! Starting, renewing and ending sessions.

pub mod backchannel_logout;
pub mod inline_renewal;
pub mod issue;
pub mod labels;
pub mod login;
pub mod record_change;
pub mod refresh;
pub mod revoke;
pub mod step_up;
pub mod successor;
pub mod via;
