//! Finding a request's route, and the route's own limits.

mod host;
mod index;
mod path_readings;
mod prefix;
mod rate_limit;
mod shared_limit;
mod table;

pub use host::{host_matches, host_name};
pub use prefix::{replace_prefix, split_prefix, upstream_path};
pub use table::{RouteEntry, RouteTable};
