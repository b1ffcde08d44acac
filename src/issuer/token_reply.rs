//! Reading what a provider's token endpoint answers (RFC 6749 section 5).

use http::StatusCode;
use serde_json::Value;

use super::http_client::HttpReply;
use super::outage::Outage;
use crate::clock::{MINUTE, Millis, SECOND};

const LONGEST_LIFE: Millis = 10 * 365 * 24 * 60 * MINUTE;
/// The last three say that the provider needs the user in person, for a second factor or a new consent.
const REFUSALS: [&str; 5] =
    ["invalid_grant", "invalid_code", "interaction_required", "login_required", "consent_required"];

pub struct ProviderTokens {
    pub access_token: String,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    pub expires_at: Option<Millis>,
    /// `None` if it is the scope that was asked for.
    pub scope: Option<String>,
}

/// `Ok(None)` if the provider refuses the code or the refresh token. Any other error may be the gateway's own fault,
/// such as a wrong client secret, and must not end anybody's session.
pub(super) fn read_token_reply(reply: &HttpReply, asked_at: Millis) -> Result<Option<ProviderTokens>, Outage> {
    let fields: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let text = |name: &str| fields[name].as_str().filter(|text| !text.is_empty()).map(str::to_owned);
    // Glewlwyd refuses a refresh token with a 400 that has no body, and a code with `invalid_code`.
    let is_bare_refusal = reply.status == StatusCode::BAD_REQUEST && reply.body.trim_ascii().is_empty();
    match text("error").as_deref() {
        Some(code) if REFUSALS.contains(&code) && !reply.status.is_server_error() => return Ok(None),
        Some(code) if is_error_code(code) => return Err(Outage(format!("it answered {} with `{code}`", reply.status))),
        None if is_bare_refusal => return Ok(None),
        _ => reply.require_success()?,
    }
    if !fields.is_object() {
        return Err(reply.not_json());
    }
    let access_token = text("access_token").filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic()));
    // Some providers write the number as a string.
    let seconds = fields["expires_in"].as_f64().or_else(|| text("expires_in")?.parse().ok());
    let life = seconds.filter(|seconds| *seconds > 0.0).map(|seconds| (seconds * SECOND as f64) as Millis);
    Ok(Some(ProviderTokens {
        access_token: access_token.ok_or_else(|| Outage::new("the reply has no usable `access_token`"))?,
        refresh_token: text("refresh_token"),
        id_token: text("id_token"),
        expires_at: life.map(|life| asked_at + life.min(LONGEST_LIFE)),
        scope: text("scope"),
    }))
}

/// Anything else might quote a token, and stays out of the log.
pub fn is_error_code(text: &str) -> bool {
    text.len() <= 40 && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}
