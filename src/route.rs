//! Finding a request's route, and the route's own limits.

mod host;
mod path_readings;
mod rate_limit;
mod table;

pub use table::{RouteEntry, RouteTable};
