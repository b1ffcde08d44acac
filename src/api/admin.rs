//! The admin API. Every call needs the admin token.

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::{Value, json};

use super::account::end_one_session;
use super::admin_users::{list_sessions, list_users, resume_user, revoke_many, suspend_user};
use super::carriers::split_scheme;
use super::params::Params;
use super::reply::{self, Reply, wrong_method};
use super::views::{session_view, token_body};
use crate::auth::{
    Advice, Auth, Client, Diagnosis, NewSession, Reason, Refusal, Signature, TokenStatus, Via, diagnose,
};
use crate::clock::{self, rfc3339};
use crate::token::{Claims, Id, Jwt, RESERVED_CLAIMS, from_base64url};

/// `token` is the digest of the admin token: equal lengths keep the comparison's time constant.
pub async fn admin(auth: &Arc<Auth>, token: &Id, request: &Parts, body: &[u8], request_id: &str) -> Reply {
    // The console's files hold no data. It asks the operator for the token, and then calls the API.
    if let Some(file) = super::web::console(request.uri.path()).filter(|_| request.method == http::Method::GET) {
        return file;
    }
    let answer = match bearer_token(&request.headers) {
        Some(given) if Id::of(&[given.as_bytes()]).equals_in_constant_time(token) => {
            route(auth, request, body, request_id).await
        }
        _ => Err(Reason::AdminUnauthorized.because("send the admin token as a bearer token")),
    };
    answer.unwrap_or_else(|refusal| reply::refusal(&refusal, request_id))
}

async fn route(auth: &Arc<Auth>, request: &Parts, body: &[u8], request_id: &str) -> Result<Reply, Refusal> {
    // Split before decoding, so that a user id may hold a slash.
    let segments = request.uri.path().split('/').skip(1).map(|segment| percent_decode_str(segment).decode_utf8());
    let segments: Vec<_> =
        segments.collect::<Result<_, _>>().map_err(|_| Reason::InvalidRequest.because("the path is not UTF-8"))?;
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let (params, query) = (Params::parse(body)?, Params::parse(request.uri.query().unwrap_or_default().as_bytes())?);
    let ok = |body: Value| Ok(reply::json(StatusCode::OK, &body));

    match (request.method.as_str(), segments.as_slice()) {
        ("POST", ["v1", "sessions"]) => open_session(auth, &params).await,
        ("POST", ["v1", "sessions", "revoke"]) => revoke_many(auth, &params).await,
        ("GET", ["v1", "users"]) => list_users(auth, &query).await,
        ("GET", ["v1", "users", subject, "sessions"]) => list_sessions(auth, subject).await,
        ("PUT", ["v1", "users", subject, "suspension"]) => suspend_user(auth, subject, &params).await,
        ("DELETE", ["v1", "users", subject, "suspension"]) => resume_user(auth, subject).await,
        ("DELETE", ["v1", "users", subject, "sessions"]) => {
            ok(json!({ "revoked": auth.revoke_user(subject, Via::Admin).await? }))
        }
        ("DELETE", ["v1", "users", subject, "sessions", id]) => end_one_session(auth, subject, id, Via::Admin).await,
        ("POST", ["v1", "users", subject, "recheck"]) => {
            ok(json!({ "sessions": auth.ask_for_recheck(subject).await? }))
        }
        ("POST", ["v1", "tokens", "revoke"]) => {
            Ok(match auth.revoke_token(&params.require("token")?, Via::Admin).await {
                Ok(()) => reply::empty(StatusCode::NO_CONTENT),
                // A 401 here would read as a wrong admin token.
                Err(refusal) => reply::grant_refusal(&refusal, "invalid_request", request_id),
            })
        }
        ("POST", ["v1", "tokens", "inspect"]) => inspect(auth, &params).await,
        ("GET", ["v1", "keys"]) => ok(json!({ "keys": auth.list_keys().await? })),
        ("POST", ["v1", "keys", "rotate"]) => {
            params.allow_only(&["immediately"])?;
            let kid = auth.rotate_keys(params.flag("immediately")?).await?;
            ok(json!({ "kid": kid, "keys": auth.list_keys().await? }))
        }
        ("DELETE", ["v1", "keys", kid]) => auth.delete_key(kid).await.map(|()| reply::empty(StatusCode::NO_CONTENT)),
        ("GET", ["v1", "refreshers"]) => refreshers(auth, &query),
        (
            _,
            ["v1", "sessions"]
            | ["v1", "sessions", "revoke"]
            | ["v1", "users", _, "recheck"]
            | ["v1", "tokens", "revoke" | "inspect"]
            | ["v1", "keys", "rotate"],
        ) => Ok(wrong_method("POST", request_id)),
        (_, ["v1", "users", _, "sessions"]) => Ok(wrong_method("GET, DELETE", request_id)),
        (_, ["v1", "users", _, "sessions", _] | ["v1", "keys", _]) => Ok(wrong_method("DELETE", request_id)),
        (_, ["v1", "users", _, "suspension"]) => Ok(wrong_method("PUT, DELETE", request_id)),
        (_, ["v1", "keys" | "refreshers" | "users"]) => Ok(wrong_method("GET", request_id)),
        _ => Err(Reason::NotFound.because("there is no such endpoint")),
    }
}

fn bearer_token(headers: &http::HeaderMap) -> Option<&str> {
    let value = str::from_utf8(headers.get(http::header::AUTHORIZATION)?.as_bytes()).ok()?;
    split_scheme(value, &["Bearer"]).map(|credentials| credentials.token)
}

async fn open_session(auth: &Auth, params: &Params) -> Result<Reply, Refusal> {
    let invalid = |cause: String| Reason::InvalidRequest.because(cause);
    params.allow_only(&["subject", "policy", "device_type", "device_id", "claims", "dpop_jkt"])?;
    let (subject, claims) = (params.require("subject")?, params.object("claims", auth.config.limits.claim_depth)?);
    if let Some(name) = RESERVED_CLAIMS.into_iter().chain(["cnf"]).find(|name| claims.get(name).is_some()) {
        return Err(invalid(format!("the claim `{name}` is set by the gateway; remove it from `claims`")));
    }
    let policy = auth.config.policies.get(params.get("policy")?.as_deref().unwrap_or("default"));
    let policy = policy.ok_or_else(|| invalid("there is no such policy".to_owned()))?;
    let dpop_key = params.get("dpop_jkt")?;
    let is_thumbprint = dpop_key.as_deref().and_then(from_base64url).is_some_and(|bytes| bytes.len() == 32);
    if (policy.dpop != crate::config::Dpop::Off) != is_thumbprint || dpop_key.is_some() != is_thumbprint {
        return Err(invalid(
            "`dpop_jkt` must be a SHA-256 key thumbprint; send it if the policy has `dpop` on, and leave it \
             out otherwise"
                .to_owned(),
        ));
    }
    let device_type = params.get("device_type")?;
    let device = params.get("device_id")?.as_deref().and_then(Client::device_id);
    let client = Client { device, device_type: device_type.as_deref(), ..Client::default() };
    match auth.log_in(NewSession { subject: &subject, policy, claims, dpop_key, via: Via::Admin }, &client).await {
        Ok(issued) => Ok(reply::json(StatusCode::OK, &token_body(&issued, false))),
        Err(refusal) if refusal.reason == Reason::TokenTooLarge => Err(invalid(refusal.description.into_owned())),
        Err(refusal) => Err(refusal),
    }
}

/// A struct, so that claims keep their exact text.
#[derive(Serialize)]
struct Inspection<'a> {
    accepted: bool,
    reason: Option<&'static str>,
    description: &'a str,
    /// Whether a key or the auth center vouches for what follows.
    genuine: bool,
    signature: Signature,
    advice: Vec<Advice>,
    subject: Option<String>,
    issuer: Option<&'a str>,
    expires_at: Option<String>,
    session: Option<Value>,
    header: Option<&'a Claims>,
    claims: Option<&'a Claims>,
}

async fn inspect(auth: &Auth, params: &Params) -> Result<Reply, Refusal> {
    let text = params.require("token")?;
    let finding = auth.inspect(&text, params.get("device_id")?.as_deref().and_then(Client::device_id)).await;
    let jwt = Jwt::parse(&text, auth.config.limits.claim_depth).ok();
    let claims = finding.token.as_ref().map(|token| &token.claims).or(jwt.as_ref().map(|jwt| &jwt.claims));
    let Diagnosis { signature, advice } = match finding.subject {
        Some(_) => Diagnosis { signature: Signature::Good, advice: Vec::new() },
        None => diagnose(&text, &auth.peers.issuers, &auth.config),
    };
    let inspection = Inspection {
        signature,
        advice,
        accepted: finding.verdict.is_ok(),
        reason: finding.verdict.as_ref().err().map(|refusal| refusal.reason.label()),
        description: match &finding.verdict {
            Ok(TokenStatus::Valid) => "the token is valid",
            Ok(TokenStatus::Renewable) => "the token has expired, and its next request renews it",
            Ok(TokenStatus::Adoptable) => {
                "the token is valid, and its first request opens a session if the device policy allows"
            }
            Ok(TokenStatus::RefreshToken) => "this is a refresh token, and the token endpoint would accept it",
            Err(refusal) => &refusal.description,
        },
        genuine: finding.subject.is_some(),
        subject: finding.subject.clone(),
        issuer: finding.token.as_ref().and_then(|token| token.trust()).map(|trust| trust.name.as_str()),
        expires_at: claims.and_then(|claims| claims.time_in_either_unit("exp").ok().flatten()).map(rfc3339),
        session: finding.session.as_ref().map(session_view),
        header: jwt.as_ref().map(|jwt| &jwt.header),
        claims,
    };
    Ok(reply::json(StatusCode::OK, &inspection))
}

fn refreshers(auth: &Auth, query: &Params) -> Result<Reply, Refusal> {
    let limit = query.get("limit")?.map_or(Ok(20), |limit| limit.parse());
    let limit = limit.map_err(|_| Reason::InvalidRequest.because("`limit` is not a whole number"))?;
    let (top, since) = auth.node.refreshers.top(limit, clock::now());
    let top = top.iter().map(|user| json!({ "subject": user.subject, "refreshes": user.refreshes, "last_refreshed_at": rfc3339(user.last_at) }));
    let rate = auth.node.refreshers.by_minute(clock::now());
    let rate: Vec<_> =
        rate.map(|(minute, refreshes)| json!({ "minute": rfc3339(minute), "refreshes": refreshes })).collect();
    Ok(reply::json(
        StatusCode::OK,
        &json!({ "since": rfc3339(since), "refreshers": top.collect::<Vec<_>>(), "rate": rate }),
    ))
}
