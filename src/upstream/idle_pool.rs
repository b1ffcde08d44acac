//! A group's idle connections for direct requests. Nothing watches them: each is looked at when it is taken.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::AsyncReadExt;

const MAX_IDLE: usize = 1024;

pub struct IdlePool {
    timeout: Duration,
    /// Oldest first. The newest is taken, so that a lull lets the rest time out.
    connections: Mutex<Vec<(SocketAddr, Instant, Stream)>>,
}

impl IdlePool {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, connections: Mutex::default() }
    }

    pub fn take(&self, server: SocketAddr, now: Instant) -> Option<Stream> {
        loop {
            let (_, since, mut stream) = {
                let mut connections = self.connections.lock();
                let index = connections.iter().rposition(|(address, ..)| *address == server)?;
                connections.remove(index)
            };
            if now.saturating_duration_since(since) < self.timeout && is_quiet(&mut stream) {
                return Some(stream);
            }
        }
    }

    pub fn put(&self, server: SocketAddr, stream: Stream) {
        let mut connections = self.connections.lock();
        if connections.len() < MAX_IDLE {
            connections.push((server, Instant::now(), stream));
        }
    }

    pub(super) fn sweep(&self) {
        self.connections.lock().retain_mut(|(_, since, stream)| since.elapsed() < self.timeout && is_quiet(stream));
    }
}

/// Anything to read is the server closing, or bytes that would pass for the next user's response.
fn is_quiet(stream: &mut Stream) -> bool {
    // With its budget spent, a task would be told that there is nothing.
    tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none()
}
