//! One try of a request at one server, which counts as that server's load while it lasts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::server_state::ServerState;

pub struct Attempt {
    server: Arc<ServerState>,
    is_judged: AtomicBool,
}

impl Attempt {
    pub(super) fn new(server: Arc<ServerState>) -> Self {
        server.requests.fetch_add(1, Ordering::Relaxed);
        Self { server, is_judged: AtomicBool::new(false) }
    }

    pub fn address(&self) -> std::net::SocketAddr {
        self.server.address
    }

    /// Gives the server only once, since several hooks may hear of one failure.
    pub(super) fn judge(&self) -> Option<&ServerState> {
        (!self.is_judged.swap(true, Ordering::Relaxed)).then_some(&*self.server)
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.server.requests.fetch_sub(1, Ordering::Relaxed);
    }
}
