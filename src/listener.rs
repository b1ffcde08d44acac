//! Sockets, TLS, and the limits on connections and request heads.

mod capacity;
mod connection;
mod goaway;
mod handler;
mod head_limits;
mod proxy_protocol;
mod services;
mod tls;

pub use handler::Handler;
pub use services::{BoundSocket, Listeners};
pub use tls::Certificates;
