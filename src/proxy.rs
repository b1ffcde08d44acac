//! One request: admit, rewrite, forward, respond. `hooks` reads as its table of contents.

mod admission;
mod chunks_in_flight;
mod client_timeouts;
mod connection_field;
mod early_reply;
mod forwarding;
mod gateway;
mod hooks;
mod request_body;
mod request_id;
mod request_source;
mod request_state;
mod response;
mod rewriting;
mod stream_guard;
mod watchdog;

pub use admission::head_checks::{head_too_large, too_many_fields};
pub use client_timeouts::limit_connection;
#[cfg(any(fuzzing, test))]
pub use forwarding::observed_message::{read_reply, read_request};
pub use gateway::{Gateway, Prepared};
pub use hooks::Proxy;
#[cfg(any(fuzzing, test))]
pub use request_body::BodyStart;
pub use request_body::read_small_body;
pub use request_id::new_request_id;
pub use response::own_reply::{split_reply, write_reply};
pub use watchdog::{has_request_head, note_client_write, watch_request};
