//! The admin API's calls about users as a whole: who is online, suspension, and ending an issuer or a policy.

use http::StatusCode;
use serde_json::{Value, json};

use super::params::Params;
use super::reply::{self, Reply};
use super::views::session_view;
use crate::auth::{Auth, Reason, Refusal, check_subject};
use crate::clock::{self, MINUTE, Millis, rfc3339};
use crate::session::Session;

/// Later than this is as good as for ever, and no longer fits a date.
const LONGEST_SUSPENSION: Millis = 100 * 366 * 24 * 60 * MINUTE;

pub async fn list_users(auth: &Auth, query: &Params) -> Result<Reply, Refusal> {
    let online = auth.online_users(&query.get("cursor")?.unwrap_or_default()).await?;
    let view = |(subject, sessions): &(String, Vec<Session>)| {
        json!({
            "subject": subject,
            "sessions": sessions.len(),
            "device_types": sessions.iter().map(|session| &session.device_type).collect::<Vec<_>>(),
            "last_active_at": sessions.iter().map(|session| session.active_at).max().map(rfc3339),
        })
    };
    let users: Vec<Value> = online.users.iter().map(view).collect();
    Ok(reply::json(StatusCode::OK, &json!({ "users": users, "next": online.next })))
}

pub async fn list_sessions(auth: &Auth, subject: &str) -> Result<Reply, Refusal> {
    let sessions: Vec<Value> = auth.sessions(subject).await?.iter().map(session_view).collect();
    let mut body = json!({ "sessions": sessions });
    if sessions.is_empty()
        && let Some(until) = auth.read_record(subject).await?.suspension(clock::now())
    {
        body["suspension"] = suspension_view(until);
    }
    Ok(reply::json(StatusCode::OK, &body))
}

pub async fn suspend_user(auth: &Auth, subject: &str, params: &Params) -> Result<Reply, Refusal> {
    params.allow_only(&["for"])?;
    check_subject(subject).map_err(|cause| Reason::InvalidRequest.because(cause))?;
    let until = match params.get("for")? {
        Some(text) => {
            let span = humantime::parse_duration(&text).ok().and_then(|span| Millis::try_from(span.as_millis()).ok());
            let span = span.filter(|span| (1..=LONGEST_SUSPENSION).contains(span));
            clock::now()
                + span
                    .ok_or_else(|| Reason::InvalidRequest.because("`for` must be a duration such as 30m, 1h or 7d"))?
        }
        None => Millis::MAX,
    };
    let revoked = auth.suspend(subject, until).await?;
    Ok(reply::json(StatusCode::OK, &json!({ "revoked": revoked, "suspension": suspension_view(until) })))
}

pub async fn resume_user(auth: &Auth, subject: &str) -> Result<Reply, Refusal> {
    Ok(reply::json(StatusCode::OK, &json!({ "was_suspended": auth.resume(subject).await? })))
}

pub async fn revoke_many(auth: &Auth, params: &Params) -> Result<Reply, Refusal> {
    params.allow_only(&["issuer", "policy", "all"])?;
    let (issuer, policy) = (params.get("issuer")?, params.get("policy")?);
    // An empty body must not be what logs everyone out.
    if params.flag("all")? == (issuer.is_some() || policy.is_some()) {
        return Err(Reason::InvalidRequest.because("give `issuer`, `policy` or both, or else `all` alone"));
    }
    let at = auth.revoke_widely(issuer, policy).await?;
    Ok(reply::json(StatusCode::OK, &json!({ "revoked_up_to": rfc3339(at) })))
}

fn suspension_view(until: Millis) -> Value {
    json!({ "until": (until < Millis::MAX).then(|| rfc3339(until)) })
}
