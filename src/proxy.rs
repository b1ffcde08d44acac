//! One request: admit, rewrite, forward, respond. `hooks` reads as its table of contents.

mod admission;
mod client_timeouts;
mod forwarding;
mod gateway;
mod hooks;
mod request_body;
mod request_id;
mod request_source;
mod request_state;
mod response;
mod rewriting;
mod watchdog;

pub use admission::decision::too_many_fields;
pub use client_timeouts::limit_connection;
pub use gateway::{Gateway, Prepared};
pub use hooks::Proxy;
pub use request_body::read_small_body;
pub use request_id::new_request_id;
pub use response::own_reply::{split_reply, write_reply};
pub use watchdog::watch_request;
