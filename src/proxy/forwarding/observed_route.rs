//! A route with `observe`: the app's reply is read, and sessions follow it, before the client gets it.

use std::sync::Arc;

use http::Method;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use super::app_call::{ask, ask_shared};
use super::app_reply::AppReply;
use super::buffered_call::BufferedCall;
use super::observed_checks::check_request;
use super::observed_message::read_request;
use super::shared_call::SentRequest;
use super::sharing_key::RefreshRequest;
use crate::api;
use crate::auth::{AppEvent, Auth, Followed, GrantType, Observed, Reason, Refusal};
use crate::config::{AuthMode, Observe, Renew, Route};
use crate::proxy::request_body::{BodyStart, read_body_start};
use crate::proxy::request_state::RequestState;

pub async fn forward_observed(
    session: &mut Session,
    state: &mut RequestState,
    route: &Route,
    configured: Observe,
) -> Result<AppReply, Refusal> {
    let auth = state.active.auth.clone();
    let body = read_body_start(session, &auth.config.limits).await?;
    // The session is borrowed for its body while the call runs.
    let head = session.req_header().clone();
    let mut exchange = ObservedExchange { auth: &auth, route, head, body, session, state, keeps_successor: false };
    let reply = match configured {
        Observe::Login | Observe::Refresh => {
            let call = exchange.describe(configured, true);
            let is_oauth = call.request.grant == Some(GrantType::RefreshToken);
            let reply = match call.kind {
                Observe::Refresh => exchange.refresh(call).await,
                _ => exchange.log_in(call).await,
            };
            match reply {
                // An OAuth client knows a dead refresh token only as `invalid_grant` (RFC 6749 section 5.2).
                Err(refusal) if is_oauth => {
                    AppReply::Whole(api::grant_refusal(&refusal, "invalid_grant", exchange.state.request_id()))
                }
                reply => reply?,
            }
        }
        Observe::Logout => exchange.log_out().await?,
        Observe::LogoutOthers | Observe::LogoutAll => exchange.log_out_widely(configured).await?,
    };
    // The app's own word on the client's token must be the only one in its reply.
    if !exchange.keeps_successor
        && let Some(caller) = &mut state.caller
    {
        caller.identity.drop_successor();
    }
    Ok(reply)
}

struct ObservedExchange<'a> {
    auth: &'a Arc<Auth>,
    route: &'a Route,
    head: RequestHeader,
    body: BodyStart,
    session: &'a mut Session,
    state: &'a mut RequestState,
    /// Whether the reply may carry a successor of the caller's token.
    keeps_successor: bool,
}

impl ObservedExchange<'_> {
    async fn log_in(&mut self, call: Observed) -> Result<AppReply, Refusal> {
        let sent = check_request(&call, &self.head, self.state).await?;
        let mut reply = self.ask().await?;
        if let Some(message) = reply.success(self.route, true)
            && self.auth.follow_app(AppEvent::Login { call, sent, reply: message }).await? != Followed::WithNoToken
        {
            reply.forbid_caching();
        }
        Ok(reply)
    }

    async fn refresh(&mut self, call: Observed) -> Result<AppReply, Refusal> {
        let sent = check_request(&call, &self.head, self.state).await?;
        let reply = if self.body.is_whole {
            let upstream = BufferedCall::new(&self.head, &self.body, self.state)?;
            let live = || sent.issued().filter(|known| known.ending.is_none());
            let request = RefreshRequest {
                head: upstream.head(),
                body: &self.body.bytes,
                message: &call.request,
                known_tokens: live().map(|known| known.value.text.as_str()).collect(),
                has_certain_token: live().any(|known| known.owner.is_certain),
                trusts_grant: live().next().is_some(),
            };
            let key = request.sharing_key(&self.head, self.state);
            ask_shared(
                upstream,
                key,
                SentRequest { message: call.request.clone(), has_refresh_token: sent.has_likely() },
                self.state,
            )
            .await?
        } else {
            self.ask().await?
        };
        if let Some(message) = reply.success(self.route, true) {
            self.auth.follow_app(AppEvent::Refresh { call, sent, reply: message }).await?;
        } else if reply.is_refusal(self.route) && self.auth.config.trusts().any(|trust| trust.renew != Renew::Never) {
            self.auth.follow_app(AppEvent::RefusedRefresh { call, sent }).await?;
        }
        Ok(reply)
    }

    async fn log_out(&mut self) -> Result<AppReply, Refusal> {
        if self.head.method == Method::OPTIONS {
            return self.ask().await;
        }
        let is_same_site = self.state.incoming(&self.head).check_same_site().is_ok();
        let ended = self.end_sessions(is_same_site).await;
        // The app is told even if the store has failed. The client is then told to try again.
        let reply = self.ask().await;
        let reply = ended.and(reply)?;
        // The app may trust a site that the gateway does not know, and has then ended its own session.
        if !is_same_site && !self.head.method.is_safe() && reply.success(self.route, false).is_some() {
            self.end_sessions(true).await?;
        }
        Ok(reply)
    }

    async fn end_sessions(&self, with_cookies: bool) -> Result<(), Refusal> {
        match self.auth.follow_app(AppEvent::Logout { call: self.describe(Observe::Logout, with_cookies) }).await? {
            Followed::Later => Err(Reason::StoreUnavailable.because("the session store is unavailable; try again")),
            Followed::WithToken | Followed::WithNoToken => Ok(()),
        }
    }

    async fn log_out_widely(&mut self, kind: Observe) -> Result<AppReply, Refusal> {
        let call = self.describe(kind, true);
        check_request(&call, &self.head, self.state).await?;
        let mut reply = self.ask().await?;
        self.keeps_successor = true;
        if let Some(message) = reply.success(self.route, false).filter(|_| !call.is_page) {
            let followed = self.auth.follow_app(AppEvent::WideLogout { call, reply: message }).await?;
            self.keeps_successor = kind == Observe::LogoutOthers && followed == Followed::WithNoToken;
            reply.forbid_caching();
        }
        Ok(reply)
    }

    async fn ask(&mut self) -> Result<AppReply, Refusal> {
        ask(&BufferedCall::new(&self.head, &self.body, self.state)?, &self.body, self.session, self.state).await
    }

    fn describe(&self, configured: Observe, with_cookies: bool) -> Observed {
        let query = self.head.uri.query().unwrap_or_default();
        let screened = self.state.screening.as_ref().and_then(|screening| screening.query_without_tokens(query));
        let query = screened.as_deref().unwrap_or(query);
        let request = read_request(&self.head, query, &self.body, with_cookies, &self.auth.config, self.route);
        // An OAuth token endpoint serves logins and refreshes at one path.
        let is_grant = configured == Observe::Login && request.grant == Some(GrantType::RefreshToken);
        let kind = if is_grant { Observe::Refresh } else { configured };
        let client = self.state.incoming(&self.head).client();
        let caller = self.state.caller.as_ref().filter(|_| self.route.auth == AuthMode::Required);
        Observed {
            route: self.route.name.clone(),
            kind,
            request,
            device: client.device,
            device_type: client.device_type.map(str::to_owned),
            user_agent: client.user_agent.map(str::to_owned),
            caller: caller.map(|caller| caller.identity.token.clone()),
            request_id: self.state.request_id().to_owned(),
            is_page: self.head.method.is_safe() && kind != Observe::Refresh,
        }
    }
}
