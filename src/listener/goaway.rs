//! The GOAWAY that Pingora leaves out when it closes an idle HTTP/2 connection.
//!
//! It names the last stream that was read, so that a client can safely resend a request that crossed the close.

const FRAME_HEADER: usize = 9;
const HEADERS: u8 = 1;
const GOAWAY: u8 = 7;

/// Follows the frames that a client sends.
#[derive(Debug, Default)]
pub struct LastStream {
    id: u32,
    /// What is left of the preface, or of a frame's payload.
    to_skip: usize,
    header: [u8; FRAME_HEADER],
    filled: usize,
}

impl LastStream {
    pub fn after_preface(length: usize) -> Self {
        Self { to_skip: length, ..Self::default() }
    }

    pub fn follow(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.to_skip.min(bytes.len());
            self.to_skip -= skipped;
            let Some((byte, rest)) = bytes[skipped..].split_first() else { return };
            bytes = rest;
            self.header[self.filled] = *byte;
            self.filled = (self.filled + 1) % FRAME_HEADER;
            if self.filled == 0 {
                let [high, middle, low, kind, _flags, id @ ..] = self.header;
                self.to_skip = u32::from_be_bytes([0, high, middle, low]) as usize;
                if kind == HEADERS {
                    self.id = self.id.max(u32::from_be_bytes(id) & (u32::MAX >> 1));
                }
            }
        }
    }

    /// With the code NO_ERROR.
    pub fn goaway(&self) -> Vec<u8> {
        [&[0, 0, 8, GOAWAY, 0, 0, 0, 0, 0][..], &self.id.to_be_bytes(), &[0; 4]].concat()
    }
}
