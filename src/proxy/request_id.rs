//! The id that ties a request's log lines and refusal together.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use http::HeaderValue;

/// Unique without a system call. It is no secret and need not be unguessable.
pub fn new_request_id() -> HeaderValue {
    static START: LazyLock<u128> = LazyLock::new(|| u128::from_ne_bytes(crate::token::random()));
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let number = START.wrapping_add(COUNT.fetch_add(1, Ordering::Relaxed).into());
    let mut digits = [0; 32];
    // This fails only if the buffer is not twice as long as the input.
    let _ = hex::encode_to_slice(number.to_be_bytes(), &mut digits);
    HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static(""))
}
