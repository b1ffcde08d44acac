//! For an operator: whether a token that the gateway calls invalid is forged, or only needs a setting.

use std::sync::Arc;

use serde::Serialize;

use super::advice::{Advice, advice_on_algorithm, advice_on_claims, advice_on_signature};
use crate::config::Config;
use crate::issuer::IssuerKeys;
use crate::token::{Jwt, RefreshToken, STAMP_CLAIM, TokenError, VerifyingKey, is_encrypted};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Signature {
    Good,
    Bad,
    /// No key was at hand to check it with.
    Unknown,
}

pub struct Diagnosis {
    pub signature: Signature,
    pub advice: Vec<Advice>,
}

impl Diagnosis {
    fn unchecked(advice: impl IntoIterator<Item = Advice>) -> Self {
        Self { signature: Signature::Unknown, advice: advice.into_iter().collect() }
    }
}

/// `issuers` are those that might have signed the token.
pub fn diagnose(text: &str, issuers: &[Arc<IssuerKeys>], config: &Config) -> Diagnosis {
    if text.len() > config.limits.token_size.bytes() {
        let line = format!("token_size = \"{}KiB\"", text.len().div_ceil(1024));
        return Diagnosis::unchecked([Advice::with_line("the token is too long", "[limits]", line)]);
    }
    let jwt = match Jwt::parse(text, config.limits.claim_depth) {
        Ok(jwt) => jwt,
        Err(error) => return Diagnosis::unchecked(advice_on_form(text, &error, config)),
    };
    let signers = issuers.iter().filter_map(|issuer| {
        let mut advice = advice_on_signature(issuer, &jwt)?;
        advice.extend(advice_on_claims(issuer, &jwt.claims));
        Some(advice)
    });
    match signers.min_by_key(Vec::len) {
        Some(advice) => Diagnosis { signature: Signature::Good, advice },
        None => diagnose_unverified(&jwt, issuers),
    }
}

fn advice_on_form(text: &str, error: &TokenError, config: &Config) -> Option<Advice> {
    let ask_center = |cause| Advice::with_line(cause, "[auth_center]", "introspection_url = \"https://...\"");
    match error {
        TokenError::NotJwt if config.auth_center.is_some() || RefreshToken::looks_like(text) => None,
        TokenError::NotJwt if is_encrypted(text) => {
            Some(ask_center("the token is encrypted (JWE), so only its issuer can read it"))
        }
        TokenError::NotJwt => Some(ask_center("the token is opaque (not a JWT), so only its issuer can check it")),
        TokenError::Compressed => Some(Advice::without_line(
            "the gateway does not support compressed tokens; turn compression off in the service that issues them",
        )),
        _ => None,
    }
}

fn diagnose_unverified(jwt: &Jwt<'_>, issuers: &[Arc<IssuerKeys>]) -> Diagnosis {
    // The gateway's own keys have judged such a token already.
    if jwt.claims.get(STAMP_CLAIM).is_some() {
        return Diagnosis::unchecked([]);
    }
    let Some(algorithm) = jwt.algorithm else {
        return Diagnosis::unchecked([Advice::without_line("the token's `alg` is not one that the gateway supports")]);
    };
    let kid = jwt.header.text("kid");
    for issuer in issuers.iter().filter(|_| kid.is_some()) {
        if let Some(key) = issuer.skipped_keys().into_iter().find(|key| key.id.as_deref() == kid.as_deref()) {
            let mut advice = vec![Advice::without_line(key.to_string())];
            advice.extend(key.is_for_other_algorithm().then(|| advice_on_algorithm(issuer, algorithm)));
            return Diagnosis::unchecked(advice);
        }
    }
    let should_verify = |key: &VerifyingKey| {
        let is_of_kind = key.public.as_ref().map_or(algorithm.is_hmac(), |public| public.fits(algorithm));
        let is_named = kid.is_some() && key.id.as_deref() == kid.as_deref();
        is_named || (is_of_kind && (kid.is_none() || key.id.is_none()))
    };
    if issuers.iter().flat_map(|issuer| issuer.usable_keys()).any(|key| should_verify(&key)) {
        let cause =
            "no issuer's key verifies the signature: the token is forged or altered, or the key is the wrong one";
        return Diagnosis { signature: Signature::Bad, advice: vec![Advice::without_line(cause)] };
    }
    let line =
        if algorithm.is_hmac() { "secret = { env = \"JWT_SECRET\" }" } else { "discovery_url = \"https://...\"" };
    let cause = format!("no issuer has the {algorithm:?} key that this token needs");
    Diagnosis::unchecked([Advice::with_line(cause, "[issuers.NAME]", line)])
}
