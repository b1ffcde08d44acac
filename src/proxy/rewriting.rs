//! The request as the upstream gets it.

pub mod identity_headers;
pub mod owned_headers;
pub mod request_head;
