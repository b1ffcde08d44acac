//! Groups of servers: discovery, health, balancing and connections.

mod discovery;
mod group;
mod health_check;
mod idle_pool;
mod peer_template;
mod retry;
mod single_call;
mod tcp_keepalive;
mod upgrade_dialer;

pub use group::Group;
pub use retry::{AttemptFailure, MAX_ATTEMPTS, is_turned_away, may_retry};
pub use single_call::{BufferedReply, SingleCall, describe_error};
pub use tcp_keepalive::tcp_keepalive;
pub use upgrade_dialer::UpgradeDialer;
