//! Warnings for a config that is valid, and would still leave an app less safe than it was alone.

use super::checker::Checker;
use super::observe::Observe;
use super::policy::Policies;
use super::problem::{At, Problem};
use super::route::Route;
use super::trust::{Logins, Renew, Trust};

pub(super) fn check_adoption(
    checker: &mut Checker,
    at: &At,
    trust: &Trust,
    policies: &Policies,
    routes: &[Route],
) -> Result<(), Problem> {
    let Some(policy) = trust.adopt.as_ref().and_then(|name| policies.get(name)) else { return Ok(()) };
    let observes_logins = routes.iter().any(|route| route.observe == Some(Observe::Login));
    at.key("logins").require(
        trust.logins != Some(Logins::Observed) || observes_logins,
        "no route observes a login, so no token would get a session",
        "give the app's login endpoint a route with observe = \"login\"",
    )?;
    if trust.logins.is_none() && observes_logins {
        checker.warnings.push(at.key("adopt").problem(
            "every token of this issuer counts as a login, even one for a link or an impersonation, so it can replace \
             the user's session",
            "set logins = \"observed\" here, or logins = \"any\" if users also log in where the gateway cannot see it",
        ));
    }
    if trust.renew == Renew::Never {
        return Ok(());
    }
    if !observes_logins && policy.recheck.as_ref().is_some_and(|recheck| !recheck.claims.is_empty()) {
        checker.warnings.push(at.key("adopt").problem(
            "no login is observed, so a token with a lesser role on purpose, such as one that awaits a second factor, \
             is renewed with the role from the recheck",
            "give the app's login endpoint a route with observe = \"login\"",
        ));
    }
    if routes.iter().any(|route| route.observe == Some(Observe::Refresh) || route.refresh_relay) {
        checker.warnings.push(at.key("adopt").problem(
            "the app has a refresh endpoint and the gateway renews its tokens too, so a stolen access token outlives \
             the refresh token that the app withdraws",
            "set renew = \"never\" here",
        ));
    } else if policy.recheck.as_ref().is_some_and(|recheck| recheck.unchanged.is_empty()) {
        checker.warnings.push(At::of(["policies", &policy.name, "recheck"]).problem(
            "a password reset by link is not noticed unless this URL then refuses older tokens, so a stolen token goes \
             on being renewed",
            "name a field of the reply that a reset changes, as in unchanged = [\"password_changed_at\"], or set \
             renew = \"never\" on the issuer",
        ));
    }
    Ok(())
}

pub(super) fn check_observed_route(checker: &mut Checker, at: &At, route: &Route) {
    if matches!(route.observe, Some(Observe::LogoutOthers | Observe::LogoutAll)) && !route.exact {
        checker.warnings.push(at.key("observe").problem(
            "a success on any path below this one, such as a check of a password's strength, also ends the user's \
             sessions",
            "add exact = true",
        ));
    }
}
