//! Whether a request's head is well formed and within the limits.

use pingora_proxy::Session;

use crate::auth::{Reason, Refusal};
use crate::config::Limits;
use crate::proxy::request_state::RequestState;

pub fn check_head(session: &Session, state: &RequestState) -> Result<(), Refusal> {
    let (request, limits) = (session.req_header(), &state.active.auth.config.limits);
    // HTTP/1 is metered as it arrives, unless it came along with the request before it.
    // HTTP/2 has only its size limited by now, and splits its cookies.
    let cookies = if session.is_http2() { request.headers.get_all(http::header::COOKIE).iter().count() } else { 0 };
    if request.headers.len() - cookies.saturating_sub(1) > limits.header_fields.into() {
        return Err(too_many_fields(limits));
    }
    if session.as_http1().is_some_and(|http1| http1.get_headers_raw_bytes().len() > limits.header_size.bytes()) {
        return Err(head_too_large(limits));
    }
    if request.version == http::Version::HTTP_11 && !request.headers.contains_key(http::header::HOST) {
        return Err(Reason::InvalidRequest.because("an HTTP/1.1 request needs a Host header"));
    }
    // Pingora shows a target such as `admin/x` as the path `/`, yet forwards it as it came.
    let target = request.raw_path();
    let is_absolute = || ["http://", "https://"].iter().any(|scheme| target.starts_with(scheme.as_bytes()));
    if !(target.starts_with(b"/") || is_absolute()) || target.contains(&b'#') || !request.raw_path_is_utf8() {
        return Err(Reason::InvalidRequest.because("the request target is not a path"));
    }
    Ok(())
}

pub fn head_too_large(limits: &Limits) -> Refusal {
    let limit = limits.header_size.bytes();
    Reason::HeadersTooLarge
        .because(format!("the request line and headers are larger than limits.header_size ({limit} bytes)"))
}

pub fn too_many_fields(limits: &Limits) -> Refusal {
    Reason::HeadersTooLarge
        .because(format!("the request has more headers than limits.header_fields ({})", limits.header_fields))
}
