//! A route's demands on a token. They are asked on every request: claims are cached, decisions are not.

use super::identity::Identity;
use crate::auth::refusal::{Reason, Refusal};
use crate::clock::{self, Millis, SECOND};
use crate::config::{Route, StepUpRule};

impl Identity {
    pub fn check_rules(&self, route: &Route, leeway: Millis) -> Result<(), Refusal> {
        let token = &self.token;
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
        if let Some((name, _)) = route.claims.iter().find(|(name, rule)| !self.claims_with(name).meets(name, rule)) {
            return Err(
                Reason::InsufficientScope.because(format!("the claim `{name}` lacks a value that this route needs"))
            );
        }
        route.step_up.as_ref().map_or(Ok(()), |rule| self.check_step_up(rule, leeway, clock::now()))
    }

    /// RFC 9470 section 3.
    fn check_step_up(&self, rule: &StepUpRule, leeway: Millis, now: Millis) -> Result<(), Refusal> {
        let claims = &self.token.claims;
        let elevated_at = self.token.stamp().and_then(|stamp| stamp.elevated_at);
        let authenticated_at = elevated_at.or_else(|| claims.time_in_either_unit("auth_time").ok().flatten());
        // A login that lies in the future would otherwise count as recent until its day has come.
        let is_recent = authenticated_at.is_some_and(|time| (now - rule.max_age.ms()..=now + leeway).contains(&time));
        if is_recent && (rule.acr.is_empty() || claims.holds("acr", &rule.acr)) {
            return Ok(());
        }
        let acr = if rule.acr.is_empty() { String::new() } else { format!("acr_values=\"{}\", ", rule.acr.join(" ")) };
        let challenge = Some(format!("{acr}max_age=\"{}\"", rule.max_age.ms() / SECOND));
        Err(Refusal { challenge, ..Reason::StepUpRequired.because("this route needs a stronger or more recent login") })
    }
}
