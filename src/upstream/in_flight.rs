//! The cap on an upstream's requests in flight, which keeps one that hangs from starving the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::libc::{EMFILE, ENFILE, ENOBUFS, ENOMEM};
use pingora_core::{Error, ErrorType, Result};

use super::open_files::{FileUse, OpenFile, file_limit};
use crate::config::{Protocol, Upstream};

const NO_ROOM: ErrorType = ErrorType::Custom("too many requests are in flight");

static ALL_UPSTREAMS: AtomicUsize = AtomicUsize::new(0);

/// One upstream's count. It outlives reloads, as its requests do.
#[derive(Clone, Default)]
pub struct InFlight(Arc<AtomicUsize>);

/// A request's place under the cap.
pub struct Slot {
    count: Option<InFlight>,
    _socket: Option<OpenFile>,
}

impl InFlight {
    pub fn enter(&self, config: &Upstream) -> Result<Slot> {
        let own = self.0.fetch_add(1, Ordering::Relaxed);
        let others = ALL_UPSTREAMS.fetch_add(1, Ordering::Relaxed).saturating_sub(own);
        let mut slot = Slot { count: Some(self.clone()), _socket: None };
        // A request takes two files. With half of what the others leave, several upstreams can hang and some is still left.
        let cap = config.max_in_flight.unwrap_or_else(|| (file_limit() / 2).saturating_sub(others) / 2);
        if own >= cap {
            return Err(Error::new_up(NO_ROOM));
        }
        if config.protocol == Protocol::Http1 {
            slot._socket = Some(OpenFile::take(FileUse::Upstream).ok_or_else(|| Error::new_up(NO_ROOM))?);
        }
        Ok(slot)
    }
}

impl Slot {
    /// For a stream that has begun: it is no sign of a hung upstream, however long it lasts.
    pub fn stop_counting(&mut self) {
        if let Some(count) = self.count.take() {
            count.0.fetch_sub(1, Ordering::Relaxed);
            ALL_UPSTREAMS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.stop_counting();
    }
}

/// Whether the gateway itself had no room for the attempt, which says nothing about the server.
pub fn is_overload(error: &Error) -> bool {
    let code = error.root_cause().downcast_ref::<std::io::Error>().and_then(std::io::Error::raw_os_error);
    *error.etype() == NO_ROOM || matches!(code, Some(EMFILE | ENFILE | ENOBUFS | ENOMEM))
}
