//! The app's login and refresh endpoints: the tokens in their replies open or continue a session.

use super::issued_tokens::{IssuedTokens, find_issued};
use super::message::{Message, Place};
use super::observed::Observed;
use super::refresh_index::RefreshIndex;
use super::refresh_owner::RefreshOwner;
use super::sent_refresh::{Candidate, KnownRefresh, SentRefresh};
use super::sent_tokens::SentTokens;
use crate::auth::lifecycle::adoption::login_of;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::session::{Change, Denial, Issuance, UnknownRefresh};
use crate::store::Write;
use crate::token::Id;

pub struct Issuing<'a> {
    pub auth: &'a Auth,
    pub call: &'a Observed,
    /// Set if the client has had the reply since then.
    pub delayed_from: Option<Millis>,
}

/// Which session issued tokens go to.
pub enum Destination<'a> {
    NewLogin,
    /// With the refresh tokens that its holder sent.
    Session(Id, &'a [Id]),
    /// The session of a password change. A recheck with its old token may have ended it, since the app now refuses that.
    SessionOrNewLogin(Id),
    /// With the refresh token if its name leaves no doubt, which an app that does not rotate will be sent again.
    Unknown(UnknownRefresh<'a>, Option<&'a Candidate>),
    /// They were got with the refresh token of an ended session.
    Nowhere(Refusal),
}

impl Issuing<'_> {
    pub async fn follow_login(&self, sent: &SentRefresh, reply: &Message) -> Result<Option<IssuedTokens>, Refusal> {
        let Some(tokens) = self.issued_or_report(reply).await? else { return Ok(None) };
        // An endpoint may be both login and refresh. A browser sends its cookies with a password too.
        let is_credential = |known: &&KnownRefresh| {
            known.value.place != Place::Cookie && known.ending.is_none() && known.owner.subject == tokens.access.subject
        };
        match (self.call.request.fault, sent.issued().find(is_credential)) {
            (Some(fault), _) => self.follow_unreadable_login(&tokens, fault).await?,
            (None, Some(known)) => self.store(&tokens, Destination::Session(known.owner.session, &sent.ids())).await?,
            (None, None) => self.store(&tokens, Destination::NewLogin).await?,
        }
        if tokens.refresh.is_empty() && self.auth.config.has_observed_refresh() {
            tracing::warn!(
                route = self.call.route,
                "the gateway cannot identify the refresh token in the login response; name its field in `token_fields`"
            );
        }
        Ok(Some(tokens))
    }

    /// It opens no session. If the user has a token that has ended, that token may be what the request hides.
    async fn follow_unreadable_login(&self, tokens: &IssuedTokens, fault: &str) -> Result<(), Refusal> {
        let cause = format!("the request cannot be read: {fault}");
        if self.auth.read_record(&tokens.access.subject).await?.has_ended_tokens() {
            return self.store(tokens, Destination::Nowhere(Reason::InvalidRequest.because(cause))).await;
        }
        self.report_miss(&cause);
        Ok(())
    }

    /// Where the request has tokens of several sessions, the user in the app's reply tells which one counted.
    pub async fn follow_refresh(&self, sent: &SentRefresh, reply: &Message) -> Result<Option<IssuedTokens>, Refusal> {
        let Some(tokens) = self.issued_or_report(reply).await? else { return Ok(None) };
        let (request, ids) = (SentTokens { auth: self.auth, request: &self.call.request }, sent.ids());
        let sent_access;
        let destination = match sent.of_user(&tokens.access.subject) {
            Err(ending) => Destination::Nowhere(ending),
            Ok(Some(known)) => Destination::Session(known.owner.session, &ids),
            Ok(None) => {
                sent_access = request.access().await?;
                let access_token = sent_access.iter().find(|(token, _)| token.subject == tokens.access.subject);
                let refresh = UnknownRefresh {
                    issued_at: request.date_of_refresh(),
                    access_token: access_token.map(|(token, _)| &token.presented),
                    is_obscure: sent.is_obscure || sent.unknown.is_empty(),
                };
                Destination::Unknown(refresh, sent.likeliest_unknown().filter(|value| value.is_plain))
            }
        };
        match self.store(&tokens, destination).await {
            // The reply to an unreadable request goes on as it is, and its tokens have been revoked.
            Err(refusal) if !refusal.is_outage() && self.call.request.fault.is_some() => Ok(None),
            outcome => outcome.map(|()| Some(tokens)),
        }
    }

    pub async fn store(&self, tokens: &IssuedTokens, destination: Destination<'_>) -> Result<(), Refusal> {
        let (auth, token, index) = (self.auth, &tokens.access, RefreshIndex(self.auth));
        let Some(policy) = token.policy.as_ref().filter(|_| token.is_login()) else {
            self.call.count(&auth.node.metrics, "not_adopted");
            return Ok(());
        };
        auth.remember_handle(token).await?;
        let (outcome, sent_again) = match destination {
            Destination::Unknown(_, sent) => ("unknown_refresh", sent.filter(|_| tokens.refresh.is_empty())),
            _ => ("ok", None),
        };
        let login = login_of(token, &self.call.client());
        let more_tokens: Vec<_> = tokens.more_access.iter().map(|other| &other.presented).collect();
        let issued_ids = tokens.refresh.iter().map(|refresh| index.id_of(&refresh.text));
        let refresh_tokens: Vec<Id> = issued_ids.chain(sent_again.map(|sent| sent.id)).collect();
        // Such as a login that awaits its second factor. It has no refresh token that could come back unknown.
        let has_none =
            matches!(destination, Destination::NewLogin) && tokens.refresh.is_empty() && !tokens.has_other_secret;
        let issued = Issuance {
            token: &token.presented,
            more_tokens: &more_tokens,
            refresh_tokens: &refresh_tokens,
            is_traced: has_none || tokens.refresh.iter().any(|refresh| refresh.is_plain) || sent_again.is_some(),
            login: &login,
            policy,
            delayed_from: self.delayed_from,
        };
        let reaches_client = self.delayed_from.is_some() || self.call.request.fault.is_some();
        let place = |change: &mut Change<'_>| {
            auth.set_aside_unusable(change);
            let placed = match &destination {
                Destination::SessionOrNewLogin(session) if change.record().session(*session, change.now()).is_ok() => {
                    change.observe_refresh(*session, &[], &issued)
                }
                Destination::NewLogin | Destination::SessionOrNewLogin(_) => change.observe_login(&issued),
                Destination::Session(session, sent) => change.observe_refresh(*session, sent, &issued),
                Destination::Unknown(refresh, _) => change.refresh_unknown(*refresh, &issued),
                Destination::Nowhere(_) => Err(Denial::NoSession),
            };
            if let Some(denial) = placed.err().filter(|_| reaches_client) {
                more_tokens.iter().chain([&issued.token]).for_each(|token| change.refuse_issued(token, denial));
            }
            placed
        };
        let (placed, _) = auth.change(&token.subject, Write::Grant, Via::Observed, place).await?;

        // Refused refresh tokens that the client has all the same go to a session that never was.
        if let Some(session) = placed.ok().or(reaches_client.then_some(login.session)) {
            let guess = RefreshOwner::guessed(&token.subject, session);
            for refresh in &tokens.refresh {
                let owner = RefreshOwner { is_guessed: false, is_certain: refresh.is_certain, ..guess.clone() };
                index.remember(&refresh.text, &owner, policy).await?;
            }
            if let Some(sent) = sent_again {
                index.remember(&sent.text, &guess, policy).await?;
            }
        }
        self.call.count(&auth.node.metrics, if placed.is_ok() { outcome } else { "refused" });
        match destination {
            Destination::Nowhere(ending) => Err(ending),
            _ => Ok(placed.map(drop)?),
        }
    }

    async fn issued_or_report(&self, reply: &Message) -> Result<Option<IssuedTokens>, Refusal> {
        Ok(find_issued(self.auth, self.call, reply).await?.inspect_err(|cause| self.report_miss(cause)).ok())
    }

    fn report_miss(&self, cause: &str) {
        self.call.report_miss(&self.auth.node.metrics, cause);
    }
}
