//! An HTTP/1 upstream that refuses an upload and stops reading it.
//!
//! Pingora reads nothing while its write is blocked, and goes on writing after the reply. A failed write ends both.

use std::os::fd::RawFd;

use nix::sys::socket::{MsgFlags, Shutdown, recv, shutdown};

/// Whether an error reply waits unread. Under TLS it cannot be seen.
pub fn has_refusal_waiting(socket: RawFd) -> bool {
    let mut start = [0; 10];
    recv(socket, &mut start, MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT).is_ok()
        && start.starts_with(b"HTTP/1.")
        && matches!(start, [.., b' ', b'4' | b'5'])
}

pub fn end_upload(socket: RawFd) {
    let _ = shutdown(socket, Shutdown::Write);
}
