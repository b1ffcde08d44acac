//! For an operator: why an issuer's token is refused, and the lines of config that would admit it.

use serde::Serialize;

use super::provider_claims::{check_purpose, is_for_audience, is_machine};
use crate::config::{Algorithm, SecretEncoding, TimeUnit, quoted};
use crate::issuer::{IssuerKeys, TEMPLATE_FOR_ISS};
use crate::token::{Claims, Jwt, PublicKey, VerifyingKey};

/// Claims that login systems put the user id in, the likelier first.
const USER_ID_CLAIMS: [&str; 18] = [
    "sub",
    "user_id",
    "userId",
    "userid",
    "uid",
    "loginId",
    "nameid",
    "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/nameidentifier",
    "id",
    "_id",
    "user.id",
    "data.user.id",
    "user_name",
    "username",
    "unique_name",
    "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/name",
    "email",
    "login_user_key",
];

/// A token with `client_id` and no claim but these is a service's own. Any other claim might name a user.
const SERVICE_CLAIMS: [&str; 14] = [
    "client_id",
    "iss",
    "aud",
    "exp",
    "iat",
    "nbf",
    "jti",
    "scope",
    "scp",
    "azp",
    "authorities",
    "gty",
    "typ",
    "token_use",
];

#[derive(Serialize)]
pub struct Advice {
    pub cause: String,
    /// The table that `line` belongs in, such as `[issuers.app]`.
    pub table: Option<String>,
    pub line: Option<String>,
}

impl Advice {
    pub fn without_line(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), table: None, line: None }
    }

    pub fn with_line(cause: impl Into<String>, table: impl Into<String>, line: impl Into<String>) -> Self {
        Self { cause: cause.into(), table: Some(table.into()), line: Some(line.into()) }
    }

    fn for_issuer(cause: impl Into<String>, issuer: &IssuerKeys, line: impl Into<String>) -> Self {
        let name = &issuer.config.trust.name;
        let is_bare = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        Self::with_line(cause, format!("[issuers.{}]", if is_bare { name.clone() } else { quoted(name) }), line)
    }
}

/// What the issuer's keys need to verify the token. `None` if no reading of them does.
pub fn advice_on_signature(issuer: &IssuerKeys, jwt: &Jwt<'_>) -> Option<Vec<Advice>> {
    let algorithm = jwt.algorithm?;
    let keys = issuer.usable_keys();
    let mut advice = Vec::new();
    let is_allowed = if let Some(secret) = &issuer.config.secret {
        let signs = |bytes: &[u8]| VerifyingKey::secret(None, algorithm, bytes).is_ok_and(|key| jwt.is_signed_by(&key));
        if !signs(secret.bytes()) {
            let mut encodings = [None].into_iter().chain(SecretEncoding::ALL.map(Some));
            let encoding = encodings.find(|encoding| secret.read_as(*encoding).is_some_and(|bytes| signs(&bytes)))?;
            let line = format!("secret = {}", secret.written_with(encoding));
            advice.push(Advice::for_issuer("the token was signed with this secret in another encoding", issuer, line));
            if secret.read_as(encoding).is_some_and(|bytes| bytes.len() < 32) && secret.bytes().len() >= 32 {
                advice.push(Advice::for_issuer(
                    "in that encoding the secret is shorter than 32 bytes",
                    issuer,
                    "allow_weak_secret = true",
                ));
            }
        }
        keys.iter().any(|key| key.algorithm == algorithm)
    } else {
        let signs =
            |public: &PublicKey| VerifyingKey::public(None, algorithm, public).is_ok_and(|key| jwt.is_signed_by(&key));
        let kid = jwt.header.text("kid");
        let named = keys.iter().filter(|key| kid.is_none() || key.id.is_none() || key.id.as_deref() == kid.as_deref());
        let public = named.filter_map(|key| key.public.as_ref()).find(|public| signs(public))?;
        keys.iter().any(|key| key.algorithm == algorithm && key.public.as_ref() == Some(public))
    };
    if !is_allowed {
        advice.push(advice_on_algorithm(issuer, algorithm));
    }
    Some(advice)
}

pub fn advice_on_algorithm(issuer: &IssuerKeys, algorithm: Algorithm) -> Advice {
    if issuer.config.algorithms.contains(&algorithm) {
        return Advice::without_line(format!(
            "the key set publishes this key for another algorithm than {algorithm:?}"
        ));
    }
    // The algorithms in use stay, so that the line locks nobody out.
    let mut names: Vec<String> = issuer.usable_keys().iter().map(|key| format!("{:?}", key.algorithm)).collect();
    names.extend(issuer.config.algorithms.iter().chain([&algorithm]).map(|algorithm| format!("{algorithm:?}")));
    names.sort();
    names.dedup();
    let cause = format!("the algorithm {algorithm:?} is not allowed for this issuer");
    Advice::for_issuer(cause, issuer, format!("algorithms = {}", list(&names)))
}

/// What the claims need, for a token that the issuer has signed.
pub fn advice_on_claims(issuer: &IssuerKeys, claims: &Claims) -> Vec<Advice> {
    let trust = &issuer.config.trust;
    if let Err(purpose) = check_purpose(claims) {
        return vec![Advice::without_line(format!("{purpose}; send the access token of the same login"))];
    }
    let mut advice: Vec<Advice> = advice_on_iss(issuer, claims).into_iter().collect();
    if !is_for_audience(claims, trust) {
        let audiences = [trust.audience.clone(), audiences_of(claims)].concat();
        advice.push(if audiences == trust.audience {
            Advice::without_line("the token has no `aud`, but this issuer's `audience` setting requires one")
        } else {
            let cause = "the token is for another audience; add it only if it is a name of your API";
            Advice::for_issuer(cause, issuer, format!("audience = {}", list(&audiences)))
        });
    }
    advice.extend(advice_on_subject(issuer, claims));
    if claims.get("cnf").is_some() && claims.text("cnf.jkt").is_none() {
        advice.push(Advice::without_line(
            "the token is bound (`cnf`) by a method other than DPoP, which the gateway does not support",
        ));
    }
    if claims.get("exp").is_none() && is_machine(claims, trust) {
        advice.push(Advice::without_line(
            "a machine token (one that has no user) gets no session, so it must have `exp`",
        ));
    } else if claims.get("exp").is_none() && issuer.config.require_exp {
        advice.push(Advice::for_issuer("the token has no `exp`", issuer, "require_exp = false"));
        if trust.adopt.is_none() {
            advice.push(Advice::for_issuer(
                "a token without `exp` must be adopted, so that it expires with its session",
                issuer,
                "adopt = \"default\"",
            ));
        }
    }
    if claims.times_in(trust.time_unit).is_err() && claims.times_in_either_unit().is_ok() {
        advice.push(match trust.time_unit {
            TimeUnit::Seconds if claims.times_in(TimeUnit::Milliseconds).is_err() => Advice::without_line(
                "the token's `exp` is in seconds but its `iat` or `nbf` is in milliseconds; the issuer must use one \
                 unit for all",
            ),
            TimeUnit::Seconds => {
                Advice::for_issuer("the token's timestamps are in milliseconds", issuer, "time_unit = \"ms\"")
            }
            TimeUnit::Milliseconds => {
                Advice::for_issuer("the token's timestamps are in seconds", issuer, "time_unit = \"s\"")
            }
        });
    }
    if let Some(name) = claims.first_unmet(&trust.claims) {
        advice.push(Advice::without_line(format!("the token does not meet the issuer's `claims` rule for `{name}`")));
    }
    advice
}

fn advice_on_iss(issuer: &IssuerKeys, claims: &Claims) -> Option<Advice> {
    let expected = issuer.iss()?;
    let Some(iss) = claims.text("iss") else {
        return Some(Advice::without_line("the token has no `iss`, but this issuer requires one"));
    };
    let cause = match issuer.has_template_for_iss() {
        true => format!("{TEMPLATE_FOR_ISS}; name your tenant, with one issuer for each"),
        false => format!("the token's `iss` is not {}", quoted(&expected)),
    };
    (iss != expected).then(|| Advice::for_issuer(cause, issuer, format!("iss = {}", quoted(&iss))))
}

fn advice_on_subject(issuer: &IssuerKeys, claims: &Claims) -> Option<Advice> {
    let trust = &issuer.config.trust;
    if trust.subject_claims().any(|name| claims.text(name).is_some()) {
        return None;
    }
    let cause = format!("the token has no `{}`", trust.subject_claim);
    Some(match USER_ID_CLAIMS.into_iter().find(|name| claims.text(name).is_some()) {
        Some(name) => Advice::for_issuer(cause, issuer, format!("subject_claim = {}", quoted(name))),
        None if claims.get("client_id").is_some() && claims.names().all(|name| SERVICE_CLAIMS.contains(&name)) => {
            let names: Vec<String> = trust.subject_claims().cloned().chain(["client_id".to_owned()]).collect();
            Advice::for_issuer(cause, issuer, format!("subject_claim = {}", list(&names)))
        }
        None => {
            let names: Vec<String> = claims.names().map(quoted).collect();
            Advice::without_line(format!(
                "{cause}; set `subject_claim` to the claim that contains the user id, one of: {}",
                names.join(", ")
            ))
        }
    })
}

pub fn audiences_of(claims: &Claims) -> Vec<String> {
    match claims.text("aud") {
        Some(audience) => vec![audience.into_owned()],
        None => claims.get("aud").and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default(),
    }
}

fn list(values: &[String]) -> String {
    format!("[{}]", values.iter().map(|value| quoted(value)).collect::<Vec<_>>().join(", "))
}
