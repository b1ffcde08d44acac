//! What a person gets when a route with `sign_in` or `login_url` refuses them. A script gets the usual JSON.

use http::StatusCode;

use super::page::refusal_page;
use super::sign_in::start;
use super::target::{browser_origin, own_path, sign_in_link};
use crate::api::incoming::Incoming;
use crate::api::reply::{self, Reply};
use crate::auth::{Errand, Reason, Refusal};
use crate::config::Route;

/// `None` if the request is not a person's.
pub async fn answer_person(
    incoming: &Incoming<'_>,
    route: &Route,
    refusal: &Refusal,
    request_id: &str,
) -> Option<Reply> {
    if !route.serves_people() || !is_navigation(incoming) {
        return None;
    }
    let (path, reason) = (own_path(incoming), refusal.reason);
    let login_link = route.login_url.as_ref().map(|url| with_target(url, incoming, &path));
    // After a replacement the person is asked first, or two devices would take turns at signing each other out.
    let needs_sign_in = reason.status() == StatusCode::UNAUTHORIZED && reason != Reason::SessionReplaced;
    let mut reply = match (&route.sign_in, &login_link) {
        // A form's fields would be lost on the way, with nothing to tell the person so.
        _ if !needs_sign_in || incoming.method != "GET" => {
            refusal_page(refusal, next_link(incoming, route, refusal, &path, login_link).as_deref(), request_id)
        }
        (Some(issuer), _) => {
            let (origin, step_up) = (browser_origin(incoming), route.step_up.as_ref().map(Into::into));
            let target = format!("{origin}{path}");
            let errand = Errand { issuer: issuer.clone(), origin, target, step_up, ..Errand::default() };
            start(incoming, errand, reason != Reason::SessionRevoked, request_id).await
        }
        (None, Some(link)) if link.split('?').next() == Some(incoming.path) => {
            let cause = "the login page itself needs a session; give it a route with auth = \"none\"";
            refusal_page(&Reason::SignInFailed.because(cause), None, request_id)
        }
        // The app's page would send a person who is logged in straight back.
        (None, Some(link)) if reason != Reason::StepUpRequired => reply::redirect(link),
        (None, _) => refusal_page(refusal, None, request_id),
    };
    reply.extensions_mut().get_or_insert(reason);
    Some(reply)
}

/// A script that is sent to a provider sees only a CORS error, and leaves a flow that nobody finishes.
fn is_navigation(incoming: &Incoming<'_>) -> bool {
    let accepts_html = incoming.header("accept").is_some_and(|accept| accept.contains("text/html"));
    let is_page = match incoming.header("sec-fetch-mode") {
        Some(mode) => mode == "navigate" && (incoming.method == "GET" || accepts_html),
        None => incoming.method == "GET" && accepts_html,
    };
    is_page && incoming.header_token().is_none() && incoming.header("upgrade").is_none()
}

/// Where a page's button leads.
fn next_link(
    incoming: &Incoming<'_>,
    route: &Route,
    refusal: &Refusal,
    path: &str,
    login_link: Option<String>,
) -> Option<String> {
    let is_about_account =
        matches!(refusal.reason, Reason::InsufficientScope | Reason::PolicyNotAccepted | Reason::UserSuspended);
    match (refusal.reason.status().as_u16(), &route.sign_in) {
        (401, Some(issuer)) => Some(sign_in_link(incoming, issuer, path)),
        (401, None) => login_link,
        (403, Some(_)) if is_about_account => Some(format!("{}/sign-out", incoming.auth.config.server.auth_prefix)),
        (429 | 500.., _) if incoming.method == "GET" => Some(path.to_owned()),
        _ => None,
    }
}

/// A login page on another origin needs the whole URL to come back to.
fn with_target(login_url: &str, incoming: &Incoming<'_>, path: &str) -> String {
    let origin = if login_url.starts_with('/') { String::new() } else { browser_origin(incoming) };
    let target: String = form_urlencoded::byte_serialize(format!("{origin}{path}").as_bytes()).collect();
    format!("{login_url}{}rd={target}", if login_url.contains('?') { '&' } else { '?' })
}
