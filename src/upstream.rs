//! Groups of servers: discovery, health, balancing and connections.

mod attempt;
mod balancer;
mod discovery;
mod group;
mod health_check;
mod idle_pool;
mod in_flight;
mod open_files;
mod peer_template;
mod retry;
mod server_state;
mod single_call;
mod system_roots;
mod tcp_keepalive;
mod upgrade_dialer;

pub use attempt::Attempt;
pub use group::Group;
pub use in_flight::{Slot, is_overload};
pub use open_files::{FileUse, OpenFile, has_files_to_spare, reserve_step};
pub use retry::{AttemptFailure, MAX_ATTEMPTS, is_turned_away, may_retry};
pub use single_call::{BufferedReply, SingleCall, describe_error};
pub use system_roots::stand_in_for_system_roots;
pub use tcp_keepalive::{probe_accepted_connections, tcp_keepalive};
pub use upgrade_dialer::UpgradeDialer;
