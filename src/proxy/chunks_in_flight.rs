//! Tells whether the chunks that Pingora was given have been written yet, which none of its hooks does.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Each chunk holds a handle until Pingora drops it.
#[derive(Default)]
pub struct ChunksInFlight(Option<Arc<Mutex<Instant>>>);

struct TrackedChunk {
    bytes: Bytes,
    last_written: Arc<Mutex<Instant>>,
}

impl ChunksInFlight {
    pub fn track(&mut self, chunk: &mut Bytes) {
        let last_written = self.0.get_or_insert_with(|| Arc::new(Mutex::new(Instant::now()))).clone();
        *chunk = Bytes::from_owner(TrackedChunk { bytes: std::mem::take(chunk), last_written });
    }

    pub fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(|shared| Arc::strong_count(shared) == 1)
    }

    pub fn last_written(&self) -> Option<Instant> {
        self.0.as_ref().map(|shared| *shared.lock())
    }
}

impl AsRef<[u8]> for TrackedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for TrackedChunk {
    fn drop(&mut self) {
        *self.last_written.lock() = Instant::now();
    }
}
