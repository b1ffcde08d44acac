//! `/auth/sign-out`: ends the session here, and sends the browser on to end the provider's.

use http::StatusCode;

use super::browser_cookie::BrowserCookie;
use super::page::{Action, Page, Tone, refusal_page};
use super::target::{browser_origin, requested_target};
use crate::api::cookies::clear_cookies;
use crate::api::incoming::Incoming;
use crate::api::reply::{self, Reply};

pub async fn sign_out(incoming: &Incoming<'_>, request_id: &str) -> Reply {
    let own_path = format!("{}/sign-out", incoming.auth.config.server.auth_prefix);
    let target = requested_target(incoming);
    let return_to = target.as_ref().map(url::Url::as_str);
    let sign_in_at = target.as_ref().filter(|url| url.path() != own_path).map_or("/", url::Url::as_str);
    let has_cookie = incoming.session_cookies().next().is_some();
    // Another site's link brings no `Strict` cookie along, so there may well be a session.
    let may_hide_cookie = incoming.auth.config.cookies.as_ref().is_some_and(|cookies| cookies.is_strict());
    let must_ask = match incoming.method {
        // Nor does another site's form bring a `Lax` one.
        "POST" => !has_cookie && incoming.header("sec-fetch-site") == Some("cross-site"),
        _ => !is_asked_for(incoming) && (has_cookie || may_hide_cookie),
    };
    if must_ask {
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(return_to.map(|url| ("rd", url))).finish();
        let action = format!("{own_path}?{query}");
        let (title, message) = ("Sign out?", "This ends your session on this device.");
        let page =
            Page { tone: Tone::Warn, title, message, detail: None, action: Some(Action::Post("Sign out", &action)) };
        return page.reply(StatusCode::OK, request_id);
    }
    let auth = incoming.auth;
    let ended = incoming.with_token(|token, _, client| async move { auth.sign_out(token, &client, return_to).await });
    let mut reply = match ended.await {
        Ok(Some(at_provider)) => reply::redirect(at_provider.as_str()),
        Ok(None) => signed_out(sign_in_at, request_id),
        Err(refusal) if refusal.reason.status() == StatusCode::UNAUTHORIZED => signed_out(sign_in_at, request_id),
        // The session may well live on, so the browser keeps its cookie.
        Err(refusal) => return refusal_page(&refusal, refusal.is_outage().then_some(&*own_path), request_id),
    };
    if has_cookie {
        clear_cookies(&auth.config, reply.headers_mut());
    }
    if let Some(cookie) = BrowserCookie::read(incoming) {
        BrowserCookie::new(cookie.id).set_on(&mut reply, incoming);
    }
    reply
}

/// Whether a GET comes from the person, and not from another site, an image or a prefetch.
fn is_asked_for(incoming: &Incoming<'_>) -> bool {
    let is_navigation = match incoming.header("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        // Older browsers send no such headers, and no browser does over plain HTTP.
        None => {
            incoming.header("referer").is_some_and(|url| url.starts_with(&format!("{}/", browser_origin(incoming))))
        }
    };
    incoming.method == "GET"
        && is_navigation
        && incoming.header("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"))
        && incoming.header("sec-purpose").is_none()
}

fn signed_out(sign_in_at: &str, request_id: &str) -> Reply {
    let (title, message) = ("You are signed out", "On a shared computer, close the browser too.");
    let action = Some(Action::Link("Sign in again", sign_in_at));
    Page { tone: Tone::Calm, title, message, detail: None, action }.reply(StatusCode::OK, request_id)
}
