//! The app's ways of taking access away: a logout, a password change and a refused refresh.

use std::sync::Arc;

use super::issued_tokens::{Unjudged, find_issued};
use super::issuing::{Destination, Issuing};
use super::message::{Field, Message, Place};
use super::observed::Observed;
use super::refresh_index::RefreshIndex;
use super::refresh_owner::RefreshOwner;
use super::sent_refresh::{Candidate, KnownRefresh, SentRefresh};
use super::sent_tokens::SentTokens;
use crate::auth::checking::verified::Verified;
use crate::auth::lifecycle::adoption::login_of;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::config::Observe;
use crate::session::{Change, Ending, ForeignCutoff, Spared};
use crate::store::Write;
use crate::token::Id;

pub struct Ender<'a> {
    pub auth: &'a Auth,
    pub call: &'a Observed,
    /// When it happened, if the store could not take it then.
    pub delayed_from: Option<Millis>,
}

impl Ender<'_> {
    /// Before the app is called, so that the session is over whatever becomes of that call.
    pub async fn follow_logout(&self) -> Result<(), Refusal> {
        let (auth, request) = (self.auth, self.request());
        let (sent, access) = (request.refresh().await?, request.access().await?);
        // A cookie with no telling name may be left over from another user of the browser.
        let is_meant_access = |field: &Field| field.place != Place::Cookie || field.name.is_access;
        let is_meant_refresh = |value: &Candidate| value.place != Place::Cookie || value.is_likely;
        let by_access = access.iter().filter(|(_, field)| is_meant_access(field)).map(|(token, _)| &token.subject);
        let by_refresh =
            sent.known.iter().filter(|known| is_meant_refresh(&known.value)).map(|known| &known.owner.subject);
        let meant: Vec<&String> = by_access.chain(by_refresh).collect();
        let has_unknown_owner = sent.likeliest_unknown().is_some_and(|value| value.place != Place::Cookie);
        let counts = |subject: &String| meant.contains(&subject) || (meant.is_empty() && !has_unknown_owner);

        let mut has_ended = false;
        for known in sent.known.iter().filter(|known| counts(&known.owner.subject)) {
            let end = |change: &mut Change<'_>| change.end_session(known.owner.session, Ending::Logout);
            auth.change(&known.owner.subject, Write::Revocation, Via::Observed, end).await?;
            has_ended = true;
        }
        let has_known_refresh = has_ended;
        let shown_refresh = sent.likeliest_unknown().filter(|value| value.is_plain && !has_known_refresh);
        for (token, _) in access.iter().filter(|(token, _)| counts(&token.subject) && !token.is_stateless()) {
            self.log_out_token(token, shown_refresh).await?;
            has_ended = true;
        }
        for field in request.access_fields().into_iter().filter(|field| is_meant_access(field)) {
            has_ended |= auth.end_set_aside_session(&field.value, Ending::Logout, Via::Observed).await?;
        }
        for refresh in request.signed_refresh().iter().filter(|_| !has_known_refresh) {
            let end = |change: &mut Change<'_>| change.logout_unknown(&refresh.issuer, refresh.issued_at);
            has_ended |= auth.change(&refresh.subject, Write::Revocation, Via::Observed, end).await?.0;
        }
        match has_ended {
            true => self.call.count(&auth.node.metrics, "ok"),
            false => self.call.report_miss(&auth.node.metrics, "the request has no token that the gateway knows"),
        }
        Ok(())
    }

    /// `refresh` is a refresh token that came with it, and that the gateway has not met before.
    async fn log_out_token(&self, token: &Verified, refresh: Option<&Candidate>) -> Result<(), Refusal> {
        let (auth, policy) = (self.auth, token.policy.as_deref());
        let login = login_of(token, &self.call.client());
        let refresh = refresh.zip(policy).filter(|_| auth.config.observes_issuing);
        if let Some((refresh, policy)) = refresh {
            let session = auth.read_record(&token.subject).await?.session_holding(&token.presented);
            let owner = RefreshOwner::guessed(&token.subject, session.unwrap_or(login.session));
            RefreshIndex(auth).remember(&refresh.text, &owner, policy).await?;
        }
        let end = |change: &mut Change<'_>| {
            change.continue_session(&token.presented, &login, policy);
            change.observe_logout(&token.presented, policy, refresh.is_some());
        };
        auth.change(&token.subject, Write::Revocation, Via::Observed, end).await.map(drop)
    }

    /// The app's no stops renewal. It ends nothing, since the app's own token is good until its `exp`.
    pub async fn follow_refused_refresh(&self, sent: &SentRefresh) -> Result<(), Refusal> {
        let stop = async |subject: &str, session: Id| {
            let stop = |change: &mut Change<'_>| change.observe_refused_refresh(session, &sent.ids());
            self.auth.change(subject, Write::Note, Via::Observed, stop).await.map(drop)
        };
        // The no was about the likeliest value, and not about a leftover cookie beside it.
        let has_likely = sent.likeliest_unknown().is_some() || sent.known.iter().any(|known| known.value.is_likely);
        let is_refused = |known: &&KnownRefresh| known.is_latest && (known.value.is_likely || !has_likely);
        for known in sent.known.iter().filter(is_refused) {
            stop(&known.owner.subject, known.owner.session).await?;
        }
        if sent.known.is_empty()
            && let Some(token) = self.caller().await?
            && let Some(session) = self.auth.read_record(&token.subject).await?.session_holding(&token.presented)
        {
            stop(&token.subject, session).await?;
        }
        Ok(())
    }

    /// After the app has reported success.
    pub async fn follow_wide_logout(&self, reply: &Message) -> Result<Option<Unjudged>, Refusal> {
        let (auth, call) = (self.auth, self.call);
        // Many apps answer a password change with a token, since it has made the old one invalid. That token tells
        // whose password it was, whoever else is logged in with the same browser.
        let issued = find_issued(auth, call, reply).await?.ok();
        let named = issued.as_ref().map(|issued| &issued.access.subject).filter(|_| call.caller.is_none());
        let token = self.caller().await?.filter(|token| named.is_none_or(|subject| *subject == token.subject));
        let sent = self.request().refresh_in_token_fields().await?;
        let subject = named.or(token.as_ref().map(|token| &token.subject));
        let is_users = |known: &&KnownRefresh| {
            known.ending.is_none() && subject.is_none_or(|subject| *subject == known.owner.subject)
        };
        let owner = sent.issued().find(is_users).map(|known| &known.owner);
        let Some(subject) = subject.or(owner.map(|owner| &owner.subject)) else {
            call.report_miss(&auth.node.metrics, "neither the request nor the reply has a token that names the user");
            return Ok(None);
        };

        let cutoff = auth.foreign_cutoff(subject).await;
        let cutoff = cutoff.map(|cutoff| ForeignCutoff { now: self.delayed_from.unwrap_or(cutoff.now), ..cutoff });
        let leeway = auth.config.tokens.leeway.ms();
        let revoke = |change: &mut Change<'_>| {
            let mut spared = Spared { opened_after: self.delayed_from, ..Spared::default() };
            if call.kind == Observe::LogoutOthers
                && let Some(token) = &token
            {
                change.enrol_caller(
                    &token.presented,
                    &login_of(token, &call.client()),
                    token.policy.as_deref(),
                    leeway,
                );
                spared.session = change.record().session_holding(&token.presented);
                // The cutoff keeps one exception, which must not bring back a token that an earlier one refused.
                let passes = change.record().check(&token.presented, call.device, None, leeway, change.now()).is_ok();
                spared.token = passes.then_some(&token.presented);
            } else if call.kind == Observe::LogoutOthers {
                spared.session = owner.map(|owner| owner.session);
            }
            change.revoke_all(spared, cutoff);
            let kept = spared.session.filter(|id| change.record().session(*id, change.now()).is_ok());
            kept.inspect(|id| change.expect_changes(*id, &auth.config.policies))
        };
        let (kept, _) = auth.change(subject, Write::Revocation, Via::Observed, revoke).await?;
        auth.finish_cutoff(subject, Via::Observed, cutoff.filter(|_| self.delayed_from.is_none())).await;

        match issued.as_ref().filter(|issued| issued.access.subject == *subject) {
            Some(issued) => {
                let destination = kept.map_or(Destination::NewLogin, Destination::SessionOrNewLogin);
                Issuing { auth, call, delayed_from: self.delayed_from }.store(issued, destination).await?;
            }
            None => call.count(&auth.node.metrics, "ok"),
        }
        // A session that outlives its own password change needs the new values of `recheck.unchanged` now.
        let spared = token.filter(|_| kept.is_some()).map(|token| Unjudged { token, issued_text: None });
        Ok(issued.map(Unjudged::from).or(spared))
    }

    /// A dead token that someone has come by must not aim the call at its user.
    async fn caller(&self) -> Result<Option<Arc<Verified>>, Refusal> {
        if let Some(caller) = &self.call.caller {
            return Ok(Some(caller.clone()));
        }
        let leeway = self.auth.config.tokens.leeway.ms();
        let at = self.delayed_from.unwrap_or_else(clock::now);
        let mut tokens = self.request().access().await?;
        // The token of a reset link names the user, whoever is logged in with the browser.
        if tokens.iter().any(|(_, field)| field.place == Place::Body) {
            tokens.retain(|(_, field)| field.place == Place::Body);
        }
        for (token, field) in tokens {
            let record = self.auth.read_record(&token.subject).await?;
            // A link may be older than a revocation.
            let is_link = field.place == Place::Body
                && !record.has_met(&token.presented)
                && !token.presented.is_expired(at - leeway);
            if is_link || record.check(&token.presented, self.call.device, token.policy.as_deref(), leeway, at).is_ok()
            {
                return Ok(Some(token));
            }
        }
        Ok(None)
    }

    fn request(&self) -> SentTokens<'_> {
        SentTokens { auth: self.auth, request: &self.call.request }
    }
}
