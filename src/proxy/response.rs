//! The response as the client gets it, whether an upstream or the gateway wrote it.

pub mod cors;
pub mod grpc;
pub mod head;
pub mod large_reply;
pub mod own_reply;
pub mod reissue;
pub mod route_answer;
pub mod vouching;
