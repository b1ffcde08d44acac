//! A route's demands on a token. They are asked on every request: claims are cached, decisions are not.

use super::identity::Identity;
use crate::auth::refusal::{Reason, Refusal};
use crate::clock::{self, Millis, SECOND};
use crate::config::{ClaimRule, Route, StepUpRule};
use crate::token::Claims;

/// Names the claims that a provider has left out of a token (OpenID Connect Core section 5.6.2).
pub const OMITTED_CLAIMS: &str = "_claim_names";

impl Identity {
    pub fn check_rules(&self, route: &Route, leeway: Millis) -> Result<(), Refusal> {
        let token = &self.token;
        if route.sign_in.is_some() && token.is_signed_in() && route.sign_in.as_deref() != token.issuer() {
            return Err(Reason::TokenInvalid.because("this route needs a sign-in at another provider"));
        }
        if !route.policies.is_empty()
            && !token.policy.as_ref().is_some_and(|policy| route.policies.contains(&policy.name))
        {
            let wanted = route.policies.join(" or ");
            return Err(Reason::PolicyNotAccepted.because(format!("this route needs a session of the policy {wanted}")));
        }
        if !route.audience.is_empty() && !self.claims_with("aud").holds("aud", &route.audience) {
            return Err(Reason::TokenInvalid.because("the token's `aud` does not name this resource"));
        }
        if let Some(scope) = route.scopes.iter().find(|scope| !self.claims().has_scope(scope)) {
            let challenge = Some(format!("scope=\"{}\"", route.scopes.join(" ")));
            return Err(Refusal {
                challenge,
                ..Reason::InsufficientScope.because(format!("the token lacks the scope {scope}"))
            });
        }
        for (name, rule) in &route.claims {
            check_claim(self.claims_with(name), name, rule, token.is_signed_in())?;
        }
        route.step_up.as_ref().map_or(Ok(()), |rule| self.check_step_up(rule, leeway))
    }

    /// RFC 9470 section 3.
    fn check_step_up(&self, rule: &StepUpRule, leeway: Millis) -> Result<(), Refusal> {
        let claims = &self.token.claims;
        let elevated_at = self.token.stamp().and_then(|stamp| stamp.elevated_at);
        let authenticated_at = elevated_at.or_else(|| claims.time_in_either_unit("auth_time").ok().flatten());
        if meets_step_up(claims, authenticated_at, &rule.acr, rule.max_age.ms(), leeway) {
            return Ok(());
        }
        let acr = if rule.acr.is_empty() { String::new() } else { format!("acr_values=\"{}\", ", rule.acr.join(" ")) };
        let challenge = Some(format!("{acr}max_age=\"{}\"", rule.max_age.ms() / SECOND));
        Err(Refusal { challenge, ..Reason::StepUpRequired.because("this route needs a stronger or more recent login") })
    }
}

pub fn meets_step_up(
    claims: &Claims,
    authenticated_at: Option<Millis>,
    acr: &[String],
    max_age: Millis,
    leeway: Millis,
) -> bool {
    let now = clock::now();
    // A login that lies in the future would otherwise count as recent until its day has come.
    let is_recent = authenticated_at.is_some_and(|time| (now - max_age..=now + leeway).contains(&time));
    is_recent && (acr.is_empty() || claims.holds("acr", acr))
}

/// An issuer's `claims`, for a user who signs in there.
pub fn check_signed_in_claims<'a>(
    claims: &Claims,
    mut rules: impl Iterator<Item = (&'a String, &'a ClaimRule)>,
) -> Result<(), Refusal> {
    rules.try_for_each(|(name, rule)| check_claim(claims, name, rule, true))
}

fn check_claim(claims: &Claims, name: &str, rule: &ClaimRule, is_signed_in: bool) -> Result<(), Refusal> {
    let cause = if is_signed_in && name == "email" && !claims.has_trustworthy_email() {
        "this needs an email address that the provider has verified (`email_verified`)".to_owned()
    } else if claims.meets(name, rule) {
        return Ok(());
    } else if claims.find(&format!("{OMITTED_CLAIMS}.{name}")).is_some() {
        format!(
            "the provider left the claim `{name}` out and sent `{OMITTED_CLAIMS}`, as Entra ID does for a user in over \
             200 groups; have it send only the app's groups, or use roles"
        )
    } else {
        format!("the claim `{name}` does not have a value that this route requires")
    };
    Err(Reason::InsufficientScope.because(cause))
}
