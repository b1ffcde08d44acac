//! The shared store: one Redis, a Sentinel group or a Cluster.

pub mod backend;
pub mod link;
pub mod older_nodes;
pub mod supervisor;
pub mod topology;
