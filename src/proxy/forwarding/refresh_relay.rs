//! A `refresh_relay` route: reads the request, and has identical ones share one call to the provider.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, ORIGIN};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use pingora_core::ErrorType;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use crate::api::{self, Reply};
use crate::auth::{Reason, Refusal};
use crate::clock;
use crate::issuer::{SharedAnswer, SharingError};
use crate::proxy::request_body::read_small_body;
use crate::proxy::request_source::host_of;
use crate::proxy::request_state::RequestState;
use crate::proxy::response::head::is_private_header;
use crate::proxy::rewriting::request_head::rewrite_request;
use crate::token::{Claims, Proof, base64url, from_base64url};
use crate::upstream::{Group, call_once, describe_error};

/// Hop-by-hop fields and framing, and compression, which callers who share an answer may not all accept.
const NOT_RELAYED: [&str; 9] = [
    "connection",
    "keep-alive",
    "te",
    "upgrade",
    "expect",
    "transfer-encoding",
    "content-length",
    "accept-encoding",
    "proxy-authorization",
];

pub async fn relay_refresh(session: &mut Session, state: &RequestState) -> Result<Reply, Refusal> {
    let limits = &state.active.auth.config.limits;
    let body = Bytes::from(read_small_body(session, limits).await?);
    let (original, no_route) = (session.req_header(), || Reason::NoRoute.because("the route has no upstream"));
    let (entry, group) = state.entry().zip(state.group()).ok_or_else(no_route)?;

    let request = upstream_request(original, state, body.len())
        .map_err(|_| Reason::InvalidRequest.because("the request cannot be relayed"))?;
    let timeout = state.response_timeout().unwrap_or_default();
    let (limit, request_id) = (limits.reply_size.bytes(), state.request_id().to_owned());
    let call = Box::pin(ask(group.clone(), request, body.clone(), timeout, limit, request_id));
    let answer = match credentials(original, &body, state) {
        Some(credentials) => {
            state.active.auth.node.shared_refreshes.share(credentials, entry.route.relay_grace().ms(), call).await
        }
        None => Ok(Arc::new(call.await)),
    };
    answer.map(|answer| to_reply(&answer)).map_err(|error| match error {
        SharingError::Busy => Reason::RelayBusy.because("the same refresh is still under way; try again"),
        SharingError::Store => {
            Reason::StoreUnavailable.because("the store or the lock servers are unavailable; try again")
        }
    })
}

/// Everything that the provider would decide on, or `None` for a request that must not be shared.
fn credentials(request: &Parts, body: &[u8], state: &RequestState) -> Option<Vec<u8>> {
    let mut fields: Vec<(String, String)> = match Claims::parse(body, 8) {
        Ok(json) => json
            .names()
            .map(|name| (name.to_owned(), json.text(name).as_deref().or(json.get(name)).unwrap_or_default().to_owned()))
            .collect(),
        // Lossy decoding must not make two different bodies one.
        Err(_) if str::from_utf8(&percent_encoding::percent_decode(body).collect::<Vec<u8>>()).is_err() => return None,
        Err(_) => form_urlencoded::parse(body).into_owned().collect(),
    };
    // By name only: with a repeated name, the order of its values may matter to the provider.
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    // A code that is sent twice must reach the provider twice, which then knows that it was stolen.
    if fields.iter().any(|(name, value)| name == "grant_type" && value != "refresh_token") {
        return None;
    }
    let header = |name| request.headers.get_all(name).iter().map(base64url).collect::<Vec<_>>();
    // Cookies differ between tabs for reasons of their own, so they count only where the body has no token.
    let has_token = fields.iter().any(|(name, _)| name.replace('_', "").eq_ignore_ascii_case("refreshtoken"));
    let cookies = if has_token { Vec::new() } else { header(COOKIE) };
    if !has_token && cookies.is_empty() && header(AUTHORIZATION).is_empty() {
        return None;
    }
    // Every DPoP proof differs. What the provider goes by is its key.
    let incoming = state.incoming(request);
    let key = match incoming.client().proof {
        Some(sent) => Some(Proof::verify(sent.proof, sent.method, &sent.url, None, clock::now()).ok()?.thumbprint),
        None => None,
    };
    let target = (&state.group()?.name, request.uri.path(), request.uri.query());
    serde_json::to_vec(&(target, fields, header(AUTHORIZATION), header(ORIGIN), cookies, key)).ok()
}

fn upstream_request(
    original: &RequestHeader,
    state: &RequestState,
    length: usize,
) -> pingora_core::Result<RequestHeader> {
    let target = original.uri.path_and_query().map_or("/", |target| target.as_str());
    let mut request = RequestHeader::build("POST", target.as_bytes(), None)?;
    for (name, value) in original.headers.iter().filter(|(name, _)| !NOT_RELAYED.contains(&name.as_str())) {
        request.append_header(name, value)?;
    }
    request.insert_header("Host", host_of(original))?;
    request.insert_header("Content-Length", length)?;
    rewrite_request(&mut request, original, state).map(|()| request)
}

/// A failure is an answer too: the provider may have spent the token, so waiters must not call again.
async fn ask(
    group: Arc<Group>,
    request: RequestHeader,
    body: Bytes,
    timeout: Duration,
    limit: usize,
    request_id: String,
) -> SharedAnswer {
    let mut unreachable = Vec::new();
    let mut refusal = Reason::AuthCenterUnavailable.because("the provider cannot be reached, or broke off; try again");
    while let Some((server, backend)) = group.pick(&unreachable) {
        let peer = group.peer(&backend);
        let error = match tokio::time::timeout(timeout, call_once(&peer, request.clone(), body.clone(), limit)).await {
            Ok(Ok((header, body))) => return to_answer(header.status, &header.headers, &body),
            Ok(Err(error)) => error,
            Err(_) => {
                refusal = Reason::AuthCenterUnavailable
                    .because("the provider did not answer within response_timeout; try again");
                pingora_core::Error::new_up(ErrorType::ReadTimedout)
            }
        };
        group.count_failure("error");
        tracing::error!(upstream = group.name, cause = describe_error(&error), "a relayed refresh failed");
        if *error.etype() != ErrorType::ConnectError {
            break;
        }
        unreachable.push(server);
    }
    let reply = api::refusal(&refusal, &request_id);
    to_answer(reply.status(), reply.headers(), reply.body())
}

fn to_answer(status: StatusCode, headers: &http::HeaderMap, body: &[u8]) -> SharedAnswer {
    let kept =
        headers.iter().filter(|(name, _)| !NOT_RELAYED.contains(&name.as_str()) && !is_private_header(name.as_str()));
    SharedAnswer {
        status: status.as_u16(),
        headers: kept.map(|(name, value)| (name.to_string(), base64url(value))).collect(),
        body: base64url(body),
    }
}

fn to_reply(answer: &SharedAnswer) -> Reply {
    let mut reply = Reply::new(from_base64url(&answer.body).unwrap_or_default().into());
    *reply.status_mut() = StatusCode::from_u16(answer.status).unwrap_or(StatusCode::BAD_GATEWAY);
    for (name, value) in &answer.headers {
        if let (Ok(name), Some(Ok(value))) =
            (name.parse::<HeaderName>(), from_base64url(value).map(HeaderValue::try_from))
        {
            reply.headers_mut().append(name, value);
        }
    }
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}
