//! Has identical refresh requests, on any node, share one call and its answer.

use bytes::Bytes;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, ORIGIN};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

use crate::api::Reply;
use crate::auth::{ProofRequest, Reason, Refusal};
use crate::clock;
use crate::config::UpstreamServer;
use crate::issuer::{SharedAnswer, SharingError};
use crate::proxy::request_state::RequestState;
use crate::route::upstream_path;
use crate::token::{Claims, Proof, base64url, from_base64url};

/// `refresh_token` is the request's, if the gateway saw the app issue it. `call` must give a reply for a failure too: the
/// provider may have spent the token, so those who wait must not call again.
pub async fn share_call(
    request: &Parts,
    body: &[u8],
    refresh_token: Option<&str>,
    state: &RequestState,
    call: impl Future<Output = Reply> + Send + 'static,
) -> Result<Reply, Refusal> {
    let grace = state.entry().map_or(0, |entry| entry.route.relay_grace().ms());
    let mut reply = match credentials(request, body, refresh_token, state) {
        Some(credentials) => {
            let call = Box::pin(async move { to_answer(&call.await) });
            let answer = state.active.auth.node.shared_refreshes.share(credentials, grace, call).await;
            from_answer(&*answer.map_err(|error| match error {
                SharingError::Busy => Reason::RelayBusy.because("the same refresh is still in progress; try again"),
                SharingError::Store => {
                    Reason::StoreUnavailable.because("the store or the lock servers are unavailable; try again")
                }
            })?)
        }
        None => call.await,
    };
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(reply)
}

/// Everything that the provider would decide on, or `None` for a request that must not be shared.
fn credentials(request: &Parts, body: &[u8], refresh_token: Option<&str>, state: &RequestState) -> Option<Vec<u8>> {
    let fields = body_fields(body)?;
    // A code that is sent twice must reach the provider twice, which then knows that it was stolen.
    if fields.iter().any(|(name, value)| name == "grant_type" && value != "refresh_token") {
        return None;
    }
    let header = |name| request.headers.get_all(name).iter().map(base64url).collect::<Vec<_>>();
    // Cookies differ between tabs for reasons of their own, so they count only where the token may be among them.
    let has_token = match state.entry()?.route.observe {
        Some(_) => refresh_token.is_some(),
        None => has_token_field(&fields),
    };
    let cookies = if has_token { Vec::new() } else { header(COOKIE) };
    let incoming = state.incoming(request);
    // Each tab may send the access token that it happens to hold. A client's own credentials always count.
    let is_access_token = refresh_token.is_some() && incoming.header_token().is_some();
    let authorization = if is_access_token { Vec::new() } else { header(AUTHORIZATION) };
    if !has_token && cookies.is_empty() && authorization.is_empty() {
        return None;
    }
    // Every DPoP proof differs. What the provider goes by is its key.
    let dpop_key = match incoming.client().proof {
        Some(sent) => Some(proven_key(&sent, request, state)?),
        None => None,
    };
    let target = (&state.group()?.name, request.uri.path(), request.uri.query());
    let mut credentials =
        serde_json::to_vec(&(target, fields, authorization, header(ORIGIN), cookies, dpop_key)).ok()?;
    // Only on observed routes, so that nodes of every release name a relayed answer alike.
    if state.entry()?.route.observe.is_some() {
        serde_json::to_writer(&mut credentials, &(request.method.as_str(), refresh_token)).ok()?;
    }
    Some(credentials)
}

/// A client whose token is in a cookie may send the field all the same, with a value that is everyone's.
fn has_token_field(fields: &[(String, String)]) -> bool {
    let is_oauth = fields.iter().any(|(name, _)| name == "grant_type");
    let is_filler = |value: &str| {
        let is_words = value.bytes().all(|byte| byte.is_ascii_lowercase() || b"-_ {}[]".contains(&byte));
        matches!(value, "" | "null" | "undefined" | "None") || (is_words && !is_oauth)
    };
    fields.iter().any(|(name, value)| name.replace('_', "").eq_ignore_ascii_case("refreshtoken") && !is_filler(value))
}

/// A proof that was made for any other URL gets no shared answer: whoever it was sent to could replay it here.
fn proven_key(sent: &ProofRequest<'_>, request: &Parts, state: &RequestState) -> Option<String> {
    let (upstream, route) = (&state.group()?.config, &state.entry()?.route);
    let path = &upstream_path(route, request.uri.path());
    let hosts = upstream.host.as_deref().into_iter().chain(upstream.servers.iter().map(UpstreamServer::address));
    // A provider that is reached over plain HTTP may still be https to its clients.
    let schemes = if upstream.tls { &["https"][..] } else { &["https", "http"] };
    let of_provider = hosts.flat_map(|host| schemes.iter().map(move |scheme| format!("{scheme}://{host}{path}")));
    let urls: Vec<String> = of_provider.chain([sent.url.clone()]).collect();
    match Proof::verify_for_any(sent.proof, sent.method, &urls, None, clock::now()) {
        Ok(proof) => Some(proof.thumbprint),
        Err(cause) => {
            state.active.auth.node.metrics.relayed.with_label_values(&["proof_refused"]).inc();
            tracing::debug!(%cause, "a refresh is sent to the provider without being merged with identical ones, \
                                     because its DPoP proof is not valid");
            None
        }
    }
}

/// Sorted by name only: with a repeated name, the order of its values may matter to the provider.
fn body_fields(body: &[u8]) -> Option<Vec<(String, String)>> {
    let mut fields = Vec::new();
    if let Ok(json) = Claims::parse(body, 8) {
        for name in json.names() {
            fields
                .push((name.to_owned(), json.text(name).as_deref().or(json.get(name)).unwrap_or_default().to_owned()));
        }
    } else {
        // Lossy decoding must not make two different bodies one.
        percent_encoding::percent_decode(body).decode_utf8().ok()?;
        fields.extend(form_urlencoded::parse(body).into_owned());
    }
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    Some(fields)
}

fn to_answer(reply: &Reply) -> SharedAnswer {
    SharedAnswer {
        status: reply.status().as_u16(),
        headers: reply.headers().iter().map(|(name, value)| (name.to_string(), base64url(value))).collect(),
        body: base64url(reply.body()),
    }
}

fn from_answer(answer: &SharedAnswer) -> Reply {
    let mut reply = Reply::new(Bytes::from(from_base64url(&answer.body).unwrap_or_default()));
    *reply.status_mut() = StatusCode::from_u16(answer.status).unwrap_or(StatusCode::BAD_GATEWAY);
    for (name, value) in &answer.headers {
        if let (Ok(name), Some(Ok(value))) =
            (name.parse::<HeaderName>(), from_base64url(value).map(HeaderValue::try_from))
        {
            reply.headers_mut().append(name, value);
        }
    }
    reply
}
