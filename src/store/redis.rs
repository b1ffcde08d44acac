//! The shared store: one Redis, a Sentinel group or a Cluster.

pub mod assurance;
pub mod backend;
pub mod cut_off;
pub mod dialer;
pub mod evictions;
pub mod finder;
pub mod follower;
pub mod link;
pub mod older_nodes;
pub mod routes;
pub mod sentinel;
pub mod supervisor;
pub mod topology;
pub mod writer;
