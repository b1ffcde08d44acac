//! `/auth/callback`: the provider sends the browser back.

use http::StatusCode;

use super::browser_cookie::BrowserCookie;
use super::page::{Action, Page, Tone, refusal_page};
use super::sign_in::{MAX_SIGN_IN_ATTEMPTS, give_up, send_to_provider};
use super::target::{browser_origin, sign_in_link};
use crate::api::cookies::token_headers;
use crate::api::incoming::Incoming;
use crate::api::params::Params;
use crate::api::reply::{self, Reply};
use crate::auth::{Callback, Client, Errand, FLOW_LIFE, Flow, Issued, Reason, Refusal, SignIn};
use crate::clock;
use crate::issuer::is_error_code;
use crate::session::Session;
use crate::token::Id;

const LONGEST_QUOTE: usize = 300;

const NO_COOKIE: &str = "the browser does not send back the cookie that the sign-in began with; it may block \
    cookies, the sign-in may have begun under another host name, or the site may lack HTTPS";
const OTHER_BROWSER: &str = "this sign-in began in another browser, or has expired";

pub async fn callback(incoming: &Incoming<'_>, request_id: &str) -> Reply {
    match read_flow(incoming).await {
        Ok(Some((flow, params))) => {
            answer(incoming, &flow, &params, request_id).await.unwrap_or_else(|refusal| {
                let mut again = sign_in_link(incoming, &flow.errand.issuer, &flow.errand.target);
                // The provider would otherwise answer with the same account.
                if refusal.reason.status() == StatusCode::FORBIDDEN {
                    again.push_str("&prompt=login");
                }
                refusal_page(&refusal, Some(&again), request_id)
            })
        }
        Ok(None) if matches!(live_session(incoming, None).await, Ok(Some(_))) => {
            go_on(incoming, &format!("{}/", browser_origin(incoming)), request_id)
        }
        Ok(None) => {
            let refusal = Reason::SignInFailed
                .because("this is not the answer to a sign-in that was started on this site; sign in again");
            refusal_page(&refusal, Some("/"), request_id)
        }
        Err(refusal) => refusal_page(&refusal, Some("/"), request_id),
    }
}

async fn read_flow(incoming: &Incoming<'_>) -> Result<Option<(Flow, Params)>, Refusal> {
    let params = Params::parse(incoming.query.as_bytes())?;
    let flow = incoming.auth.flow_of(&params.get("state")?.unwrap_or_default()).await?;
    Ok(flow.map(|flow| (flow, params)))
}

async fn answer(incoming: &Incoming<'_>, flow: &Flow, params: &Params, request_id: &str) -> Result<Reply, Refusal> {
    let errand = &flow.errand;
    let held = live_session(incoming, Some(&errand.issuer)).await?;
    // With a session, an old tab has no need of its code. A step-up has, or its route would only send it here again.
    let can_go_on = held.is_some() && errand.step_up.is_none();
    let cookie = BrowserCookie::read(incoming);
    let is_current = cookie.is_some_and(|cookie| cookie.id.equals_in_constant_time(&flow.browser))
        && clock::now() < flow.began_at + FLOW_LIFE;
    let is_overtaken = held.as_ref().is_some_and(|session| session.login_at >= flow.began_at);
    if can_go_on && (is_overtaken || !is_current) {
        return Ok(go_on(incoming, &errand.target, request_id));
    }
    let outcome = match params.get("error")? {
        Some(error) => Err(provider_error(incoming, errand, &error, params.get("error_description")?)),
        // Another tab may have overwritten the cookie. The provider knows the user by now, so a new trip is silent.
        None if !is_current && errand.attempts + 1 < MAX_SIGN_IN_ATTEMPTS => {
            let errand = Errand { attempts: errand.attempts + 1, ..errand.clone() };
            return Ok(send_to_provider(incoming, errand, request_id).await);
        }
        None if !is_current => {
            return Ok(give_up(incoming, errand, if cookie.is_none() { NO_COOKIE } else { OTHER_BROWSER }, request_id));
        }
        None => redeem(incoming, flow, params, held.map(|session| session.id), request_id).await,
    };
    match outcome {
        Err(refusal) if can_go_on && refusal.reason == Reason::SignInFailed => {
            Ok(go_on(incoming, &errand.target, request_id))
        }
        outcome => outcome,
    }
}

async fn redeem(
    incoming: &Incoming<'_>,
    flow: &Flow,
    params: &Params,
    holds: Option<Id>,
    request_id: &str,
) -> Result<Reply, Refusal> {
    let code = params.get("code")?.ok_or_else(|| Reason::SignInFailed.because("the provider sent no `code`"))?;
    let iss = params.get("iss")?;
    for token in incoming.session_cookies() {
        incoming.auth.end_if_overtaken(token).await?;
    }
    let mut client = incoming.client();
    // It follows from the browser's cookie, so that tabs which sign in together agree on it.
    let new_device =
        client.device.is_none().then(|| Id::of(&[b"device", flow.browser.to_string().as_bytes()]).to_string());
    client.device = client.device.or(new_device.as_deref().and_then(Client::device_id));
    match incoming.auth.finish_sign_in(&Callback { flow, code: &code, iss: iss.as_deref(), client, holds }).await? {
        SignIn::Done(issued) => Ok(signed_in(incoming, flow, &issued, new_device.as_deref(), request_id).await),
        SignIn::NeedsConsent => {
            Ok(send_to_provider(incoming, Errand { asks_consent: true, ..flow.errand.clone() }, request_id).await)
        }
    }
}

async fn signed_in(
    incoming: &Incoming<'_>,
    flow: &Flow,
    issued: &Issued,
    new_device: Option<&str>,
    request_id: &str,
) -> Reply {
    incoming.end_overwritten_session(issued).await;
    let mut reply = go_on(incoming, &flow.errand.target, request_id);
    reply.headers_mut().extend(token_headers(&incoming.auth.config, issued, true, new_device));
    BrowserCookie::after_sign_in(flow.browser, flow.errand.attempts).set_on(&mut reply, incoming);
    reply
}

/// The session of the browser's cookie, if it lives and began with a sign-in at `issuer`.
async fn live_session(incoming: &Incoming<'_>, issuer: Option<&str>) -> Result<Option<Session>, Refusal> {
    for token in incoming.session_cookies() {
        let finding = incoming.auth.inspect(token, None).await;
        let is_of_issuer = |session: &Session| {
            session.provider.is_some() && issuer.is_none_or(|issuer| session.issuer.as_deref() == Some(issuer))
        };
        match finding.verdict {
            Ok(_) if finding.session.as_ref().is_some_and(is_of_issuer) => return Ok(finding.session),
            Err(refusal) if refusal.is_outage() => return Err(refusal),
            _ => {}
        }
    }
    Ok(None)
}

/// Only the page quotes the provider's words, as text.
fn provider_error(incoming: &Incoming<'_>, errand: &Errand, error: &str, description: Option<String>) -> Refusal {
    let code = if is_error_code(error) { error } else { "an error" };
    incoming.auth.report_refused_sign_in(&errand.issuer, &format!("the provider answered with {code}"));
    let words = description.map_or_else(|| error.to_owned(), |description| format!("{error}: {description}"));
    let quote: String = words.chars().take(LONGEST_QUOTE).collect();
    Reason::SignInFailed.because(format!("the provider answered \u{201c}{quote}\u{201d}"))
}

/// A `Strict` cookie is not sent along a chain of redirects that began at the provider. A page starts a new chain.
fn go_on(incoming: &Incoming<'_>, target: &str, request_id: &str) -> Reply {
    if !incoming.auth.config.cookies.as_ref().is_some_and(|cookies| cookies.is_strict()) {
        return reply::redirect(target);
    }
    let action = Some(Action::Forward("Continue", target));
    let page = Page { tone: Tone::Calm, title: "You are signed in", message: "One moment.", detail: None, action };
    page.reply(StatusCode::OK, request_id)
}
