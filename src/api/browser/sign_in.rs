//! Sending a browser to its provider, and `/auth/sign-in`.

use url::Url;

use super::browser_cookie::BrowserCookie;
use super::page::refusal_page;
use super::target::{browser_origin, requested_target, sign_in_link};
use crate::api::incoming::Incoming;
use crate::api::params::query_value;
use crate::api::reply::{self, Reply};
use crate::auth::{Errand, Reason, Refusal};
use crate::config::Route;
use crate::route::RouteTable;
use crate::token::Id;

/// More than tabs that race ever need.
pub const MAX_SIGN_IN_ATTEMPTS: u8 = 3;

pub async fn sign_in(incoming: &Incoming<'_>, routes: &RouteTable, request_id: &str) -> Result<Reply, Refusal> {
    if incoming.header("sec-fetch-mode").is_some_and(|mode| mode != "navigate") {
        return Err(Reason::TokenMissing.because("a script cannot sign in; send the browser to this URL"));
    }
    let own_paths = format!("{}/", incoming.auth.config.server.auth_prefix);
    let is_page = |url: &Url| !matches!(url.path().strip_prefix(&own_paths), Some("sign-in" | "sign-out" | "callback"));
    let origin = browser_origin(incoming);
    let target = requested_target(incoming).filter(is_page).or_else(|| Url::parse(&origin).ok());
    let target = target.ok_or_else(|| Reason::InvalidRequest.because("the request's Host is not a host name"))?;
    let route = routes.find(target.authority(), target.path(), "GET", incoming.headers).ok();
    let route = route.map(|(_, entry)| &entry.route);
    let issuer = match chosen_issuer(incoming, route) {
        Ok(issuer) => issuer,
        Err(refusal) => return Ok(refusal_page(&refusal, None, request_id)),
    };
    let step_up = route.and_then(|route| route.step_up.as_ref()).map(Into::into);
    let may_be_loop = step_up.is_some() || incoming.session_cookies().next().is_none();
    let asks_login = own_parameter(incoming, "prompt").is_some_and(|prompt| prompt == "login");
    let errand = Errand { issuer, origin, target: target.into(), step_up, asks_login, ..Errand::default() };
    Ok(start(incoming, errand, may_be_loop, request_id).await)
}

/// The one that the query names, else the one of the target's route, else the only one.
fn chosen_issuer(incoming: &Incoming<'_>, route: Option<&Route>) -> Result<String, Refusal> {
    let known = &incoming.auth.config.sign_in_claims;
    let chosen = own_parameter(incoming, "issuer").or_else(|| route?.sign_in.clone());
    let chosen = chosen.or_else(|| known.keys().next().filter(|_| known.len() == 1).cloned());
    chosen
        .filter(|issuer| known.contains_key(issuer))
        .ok_or_else(|| Reason::SignInFailed.because("the link must name a provider of this site in `issuer`"))
}

/// An `rd` that nginx has left unencoded may hold a parameter of the same name.
fn own_parameter(incoming: &Incoming<'_>, wanted: &str) -> Option<String> {
    let own_query = incoming.query.split('?').next().unwrap_or_default();
    query_value(own_query, wanted).map(String::from)
}

/// `may_be_loop` is set if a sign-in that has just succeeded should have made this one needless.
pub async fn start(incoming: &Incoming<'_>, errand: Errand, may_be_loop: bool, request_id: &str) -> Reply {
    let cookie = BrowserCookie::read(incoming);
    let attempts = cookie.filter(|_| may_be_loop).map_or(0, |cookie| cookie.recent_sign_ins());
    let Some(cookie) = cookie.filter(|_| attempts >= MAX_SIGN_IN_ATTEMPTS) else {
        return send_to_provider(incoming, Errand { attempts, ..errand }, request_id).await;
    };
    let cause = match incoming.session_cookies().next() {
        None => {
            "sign-in succeeds, but the session cookie does not come back; a proxy in front may drop it, or the \
             browser may block cookies"
        }
        Some(_) => {
            "sign-in succeeds, but the session is refused at once; check the route's step_up, the lifetime of \
             the provider's tokens, and the clocks"
        }
    };
    let mut reply = give_up(incoming, &errand, cause, request_id);
    BrowserCookie::new(cookie.id).set_on(&mut reply, incoming);
    reply
}

pub async fn send_to_provider(incoming: &Incoming<'_>, errand: Errand, request_id: &str) -> Reply {
    let known = BrowserCookie::read(incoming);
    let cookie = known.unwrap_or_else(|| BrowserCookie::new(Id::random()));
    let again = sign_in_link(incoming, &errand.issuer, &errand.target);
    let mut reply = match incoming.auth.begin_sign_in(errand, cookie.id).await {
        Ok(url) => reply::redirect(url.as_str()),
        Err(refusal) => return refusal_page(&refusal, Some(&again), request_id),
    };
    if known.is_none() {
        cookie.set_on(&mut reply, incoming);
    }
    reply
}

/// Ends a loop with a page that names its cause.
pub fn give_up(incoming: &Incoming<'_>, errand: &Errand, cause: &'static str, request_id: &str) -> Reply {
    incoming.auth.report_refused_sign_in(&errand.issuer, cause);
    let again = sign_in_link(incoming, &errand.issuer, &errand.target);
    refusal_page(&Reason::SignInFailed.because(cause), Some(&again), request_id)
}
