//! Starting, renewing and ending sessions.

pub mod adoption;
pub mod backchannel_logout;
pub mod background;
pub mod config_change;
pub mod device_binding;
pub mod draft;
pub mod inline_renewal;
pub mod issue;
pub mod labels;
pub mod login;
pub mod operator;
pub mod recheck;
pub mod recheck_call;
pub mod record_change;
pub mod refresh;
pub mod revoke;
pub mod set_aside;
pub mod step_up;
pub mod successor;
pub mod via;
