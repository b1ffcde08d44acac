//! A group's idle connections for small requests. No task watches them: each is checked when it is taken.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use tokio::io::AsyncReadExt;

use super::open_files::{FileUse, OpenFile};

const MAX_IDLE: usize = 1024;

pub struct IdlePool {
    timeout: Duration,
    is_closed: AtomicBool,
    /// Oldest first. The newest is taken, so that a lull lets the rest time out.
    connections: Mutex<Vec<IdleConnection>>,
}

struct IdleConnection {
    server: SocketAddr,
    since: Instant,
    stream: Stream,
    _socket: OpenFile,
}

impl IdlePool {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, is_closed: AtomicBool::new(false), connections: Mutex::default() }
    }

    pub fn take(&self, server: SocketAddr, now: Instant) -> Option<Stream> {
        loop {
            let IdleConnection { since, mut stream, .. } = {
                let mut connections = self.connections.lock();
                let index = connections.iter().rposition(|idle| idle.server == server)?;
                connections.remove(index)
            };
            if now.saturating_duration_since(since) < self.timeout && is_quiet(&mut stream) {
                return Some(stream);
            }
        }
    }

    pub fn put(&self, server: SocketAddr, stream: Stream) {
        let mut connections = self.connections.lock();
        if connections.len() < MAX_IDLE
            && !self.is_closed.load(Ordering::Relaxed)
            && let Some(socket) = OpenFile::take(FileUse::Client)
        {
            connections.push(IdleConnection { server, since: Instant::now(), stream, _socket: socket });
        }
    }

    /// For good: requests that are still under way leave nothing here.
    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.connections.lock().clear();
    }

    pub(super) fn close_stale(&self) {
        self.connections.lock().retain_mut(|idle| idle.since.elapsed() < self.timeout && is_quiet(&mut idle.stream));
    }
}

/// Anything to read is the server closing, or bytes that would pass for the next user's response.
fn is_quiet(stream: &mut Stream) -> bool {
    // Once a task has used up its Tokio budget, every read is pending, even with bytes waiting.
    tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none()
}
