//! Keeps the tokens of ended sessions from the app, in the places that the route's own check does not cover.
//!
//! An app that verifies tokens itself reads them on public routes too, and may prefer its cookie to the header that
//! the gateway has checked.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE, REFERER};
use percent_encoding::percent_decode_str;

use super::jwt_search::{JwtSearch, SHORTEST_JWT, may_hold_jwt};
use crate::api::{Caller, Incoming, cookie_pairs, cookie_text};
use crate::auth::{Auth, Reason, Refusal, StrayToken, Verified, without_scheme};
use crate::config::{AuthMode, Observe, Route};

/// A public page must not wait long for a store that is known to be away.
const WAIT_WHEN_CUT_OFF: Duration = Duration::from_millis(400);

/// What is taken out of a request before the upstream gets it.
#[derive(Default)]
pub struct Screening {
    pub headers: Vec<HeaderName>,
    /// Each as `name=value`.
    pub cookies: Vec<Vec<u8>>,
    pub query_pairs: Vec<String>,
    /// Cookies under `cookies.name` that hold the app's own token, and so pass where the gateway's own would not.
    pub app_cookies: Vec<Vec<u8>>,
    /// Set if a token was taken out because nobody can tell now whether it has ended.
    pub outage: Option<Refusal>,
    /// A token that passes, whose session a token in the reply would continue.
    pub live_token: Option<Arc<Verified>>,
}

/// A part of a request that may hold a token.
#[derive(Clone, Copy)]
pub enum Suspect<'a> {
    Carrier(&'a HeaderName, &'a [u8]),
    Header(&'a HeaderName, &'a [u8]),
    Cookie(&'a [u8]),
    /// A cookie under `cookies.name`, on a route that checks no token.
    SessionCookie(&'a [u8]),
    /// A cookie that `token_fields.refresh` names.
    RefreshCookie(&'a [u8]),
    QueryPair(&'a str),
    Path(&'a str),
}

/// This runs on every request, and allocates nothing unless it finds something.
pub fn find_suspects<'a>(incoming: &Incoming<'a>, route: &Route, caller: Option<&Caller>) -> Vec<Suspect<'a>> {
    let (config, is_checked) = (&incoming.auth.config, route.auth != AuthMode::None);
    let mut suspects = Vec::new();
    // Behind a check, a service that has only the gateway's own tokens has no other place to look for one.
    if is_checked && !config.has_foreign_tokens() {
        return suspects;
    }
    let replaces_authorization = caller.is_some_and(|caller| caller.upstream_scheme.is_some());
    let mut has_cookies = false;
    for (name, value) in incoming.headers {
        let value = value.as_bytes();
        let is_short = value.len() < SHORTEST_JWT && name != COOKIE;
        if is_checked && (is_short || (name == AUTHORIZATION && replaces_authorization)) {
            continue;
        }
        let is_token_header = config.tokens.header.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name.as_str()));
        if name == COOKIE {
            has_cookies |= !is_checked || !config.refresh_fields.is_empty() || may_hold_jwt(value);
        } else if !is_checked && (name == AUTHORIZATION || is_token_header) {
            suspects.push(Suspect::Carrier(name, value));
        } else if may_hold_jwt(value) && !is_token_header && name != REFERER && name != "dpop" {
            suspects.push(Suspect::Header(name, value));
        }
    }
    for pair in has_cookies.then(|| cookie_pairs(incoming.headers)).into_iter().flatten() {
        let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
        match config.cookies.as_ref().filter(|cookies| cookies.name.as_bytes() == name) {
            Some(_) if !is_checked && config.has_foreign_tokens() => suspects.push(Suspect::SessionCookie(pair)),
            None => {
                let is_named = config.refresh_fields.iter().any(|field| field.as_bytes() == name);
                suspects.extend(is_named.then_some(Suspect::RefreshCookie(pair)));
                suspects.extend(may_hold_jwt(pair).then_some(Suspect::Cookie(pair)));
            }
            _ => {}
        }
    }
    if may_hold_jwt(incoming.query.as_bytes()) {
        suspects.extend(incoming.query.split('&').filter(|pair| may_hold_jwt(pair.as_bytes())).map(Suspect::QueryPair));
    }
    if may_hold_jwt(incoming.path.as_bytes()) {
        suspects.push(Suspect::Path(incoming.path));
    }
    suspects
}

impl Screening {
    /// Refuses the request where a token cannot be taken out of it.
    pub async fn of(suspects: Vec<Suspect<'_>>, incoming: &Incoming<'_>, route: &Route) -> Result<Self, Refusal> {
        let mut screening = Self::default();
        let mut search = JwtSearch::default();
        for suspect in suspects {
            for text in suspect.tokens(&mut search)? {
                screening.judge(suspect, &text, incoming.auth, route).await?;
            }
        }
        // Without its token a write would be done as a guest's, and an observed route needs the store anyway.
        match &screening.outage {
            Some(outage) if route.observe.is_some() || !matches!(incoming.method, "GET" | "HEAD") => {
                Err(outage.clone())
            }
            _ => Ok(screening),
        }
    }

    /// `None` if nothing is taken out of it.
    pub fn query_without_tokens(&self, query: &str) -> Option<String> {
        let kept = query.split('&').filter(|pair| self.query_pairs.iter().all(|ended| ended != pair));
        (!self.query_pairs.is_empty()).then(|| kept.collect::<Vec<_>>().join("&"))
    }

    /// Takes out each header and cookie in which `text` stands.
    pub fn take_out_text(&mut self, text: &str, incoming: &Incoming<'_>) {
        let holds = |value: &[u8]| String::from_utf8_lossy(value).contains(text);
        let headers = incoming.headers.iter().filter(|(name, value)| *name != COOKIE && holds(value.as_bytes()));
        self.headers.extend(headers.map(|(name, _)| name.clone()));
        let cookies = cookie_pairs(incoming.headers).filter(|pair| holds(cookie_value(pair).as_bytes()));
        self.cookies.extend(cookies.map(<[u8]>::to_vec));
    }

    async fn judge(&mut self, suspect: Suspect<'_>, text: &str, auth: &Auth, route: &Route) -> Result<(), Refusal> {
        let may_be_opaque = matches!(suspect, Suspect::Carrier(..) | Suspect::SessionCookie(_));
        // The app must be able to end its own session too.
        if route.observe == Some(Observe::Logout) {
            if let (Suspect::SessionCookie(_), Ok(Some(token))) = (suspect, auth.recognise(text, may_be_opaque).await) {
                self.pass(suspect, token);
            }
            return Ok(());
        }
        // The gateway's own cookie never reaches the app, so there is nothing to ask the store.
        if let Suspect::SessionCookie(_) = suspect
            && let Ok(Some(token)) = auth.recognise(text, may_be_opaque).await
            && !token.is_issuers()
        {
            return Ok(());
        }
        let judging = async {
            match suspect {
                Suspect::RefreshCookie(_) => auth.judge_stray_refresh(text).await,
                _ => auth.judge_stray(text, may_be_opaque).await,
            }
        };
        let judged = match auth.node.store.is_feed_alive() {
            true => judging.await,
            false => tokio::time::timeout(WAIT_WHEN_CUT_OFF, judging).await.unwrap_or_else(|_| {
                Err(Reason::StoreUnavailable.because("the session store is unavailable; try again"))
            }),
        };
        match judged {
            Ok(StrayToken::Unknown) => {}
            Ok(StrayToken::Live(token)) => self.pass(suspect, token),
            // A link in an e-mail must outlive a revocation of its user's logins.
            Ok(StrayToken::Ended { is_only_dated: true, .. })
                if route.auth != AuthMode::Required && matches!(suspect, Suspect::QueryPair(_) | Suspect::Path(_)) => {}
            Ok(StrayToken::Ended { refusal, .. }) => self.take_out(suspect, refusal)?,
            Err(outage) => self.take_out(suspect, outage.clone()).map(|()| self.outage = Some(outage))?,
        }
        Ok(())
    }

    fn pass(&mut self, suspect: Suspect<'_>, token: Arc<Verified>) {
        if !token.is_issuers() {
            return;
        }
        if let Suspect::SessionCookie(pair) = suspect {
            self.app_cookies.push(pair.to_vec());
        }
        self.live_token.get_or_insert(token);
    }

    fn take_out(&mut self, suspect: Suspect<'_>, cause: Refusal) -> Result<(), Refusal> {
        match suspect {
            Suspect::Carrier(name, _) | Suspect::Header(name, _) => self.headers.push(name.clone()),
            Suspect::Cookie(pair) | Suspect::SessionCookie(pair) | Suspect::RefreshCookie(pair) => {
                self.cookies.push(pair.to_vec())
            }
            Suspect::QueryPair(pair) => self.query_pairs.push(pair.to_owned()),
            Suspect::Path(_) => return Err(cause),
        }
        Ok(())
    }
}

impl Suspect<'_> {
    fn tokens(self, search: &mut JwtSearch) -> Result<Vec<String>, Refusal> {
        let text: Cow<'_, str> = match self {
            Self::Carrier(_, value) | Self::Header(_, value) => String::from_utf8_lossy(value),
            Self::Cookie(pair) | Self::SessionCookie(pair) => cookie_value(pair).into(),
            Self::RefreshCookie(pair) => return Ok(vec![cookie_value(pair)]),
            Self::QueryPair(text) => {
                percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned().into()
            }
            // A slash may stand in a signature, and here it ends one.
            Self::Path(text) => percent_decode_str(text).decode_utf8_lossy().replace('/', " ").into(),
        };
        let mut tokens = search.find(&text)?;
        if tokens.is_empty() && matches!(self, Self::Carrier(..) | Self::SessionCookie(_)) {
            tokens.extend(without_scheme(&text).split(' ').next_back().map(str::to_owned));
        }
        Ok(tokens)
    }
}

fn cookie_value(pair: &[u8]) -> String {
    let pair = String::from_utf8_lossy(pair);
    cookie_text(pair.split_once('=').map_or(&pair, |(_, value)| value))
}
