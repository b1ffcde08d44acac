//! The app's logout and password-change endpoints: they end sessions.

use std::sync::Arc;

use super::message::Message;
use super::observed::Observed;
use super::refresh_index::RefreshOwner;
use crate::auth::checking::verified::Verified;
use crate::auth::lifecycle::adoption::login_of;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::config::Observe;
use crate::session::{Change, Ending, Spared};
use crate::store::Write;

impl Auth {
    /// Before the app is called, so that the session is over whatever becomes of that call.
    pub async fn observe_logout(&self, call: &Observed<'_>) -> Result<(), Refusal> {
        let owners = self.find_sent_refresh(call).await?.owners;
        for owner in &owners {
            let end = |change: &mut Change<'_>| change.end_session(owner.session, Ending::Logout);
            self.change(&owner.subject, Write::Revocation, Via::Observed, end).await?;
        }
        let mut tokens = self.find_sent_access(call).await?;
        tokens.retain(|token| !token.is_stateless());
        for token in &tokens {
            let login = login_of(token, &call.client);
            let end = |change: &mut Change<'_>| {
                change.continue_session(&token.presented, &login, token.policy.as_deref());
                change.observe_logout(&token.presented, token.policy.as_deref());
            };
            self.change(&token.subject, Write::Revocation, Via::Observed, end).await?;
        }
        let mut has_ended = !owners.is_empty() || !tokens.is_empty();
        for refresh in self.find_signed_refresh(call).iter().filter(|_| owners.is_empty()) {
            let end = |change: &mut Change<'_>| change.logout_unknown(&refresh.issuer, refresh.issued_at);
            has_ended |= self.change(&refresh.subject, Write::Revocation, Via::Observed, end).await?.0;
        }
        match has_ended {
            true => call.count(&self.node.metrics, "ok"),
            false => call.report_miss(&self.node.metrics, "the request has no token that the gateway knows"),
        }
        Ok(())
    }

    /// A dead token that someone has come by must not aim the call at its user.
    async fn caller_of(&self, call: &Observed<'_>) -> Result<Option<Arc<Verified>>, Refusal> {
        if let Some(caller) = call.caller {
            return Ok(Some(caller.clone()));
        }
        let leeway = self.config.tokens.leeway.ms();
        for token in self.find_sent_access(call).await? {
            let record = self.read_record(&token.subject).await?;
            if record.check(&token.presented, call.client.device, token.policy.as_deref(), leeway, clock::now()).is_ok()
            {
                return Ok(Some(token));
            }
        }
        Ok(None)
    }

    async fn live_refresh_owner(&self, call: &Observed<'_>) -> Result<Option<RefreshOwner>, Refusal> {
        for owner in self.find_sent_refresh(call).await?.owners {
            if self.read_record(&owner.subject).await?.session(owner.session, clock::now()).is_ok() {
                return Ok(Some(owner));
            }
        }
        Ok(None)
    }

    /// After the app has reported success. Gives whether the reply has a new token.
    pub async fn observe_wide_logout(&self, call: &Observed<'_>, reply: &Message) -> Result<bool, Refusal> {
        let token = self.caller_of(call).await?;
        let owner = self.live_refresh_owner(call).await?;
        // Many apps answer a password change with a token, since it has made the old one invalid.
        let issued = self.find_issued(call, reply).await?.ok();
        let subject = token.as_ref().map(|token| &token.subject).or(owner.as_ref().map(|owner| &owner.subject));
        let Some(subject) = subject.or(issued.as_ref().map(|issued| &issued.access.subject)) else {
            call.report_miss(&self.node.metrics, "neither the request nor the reply has a token that names the user");
            return Ok(false);
        };
        let keeps_caller = call.kind == Observe::LogoutOthers;
        let cutoff = self.foreign_cutoff(subject).await;
        let revoke = |change: &mut Change<'_>| {
            let mut spared = Spared::default();
            if keeps_caller && let Some(token) = &token {
                // A caller that has no session yet gets one now, or the cutoff would refuse its refreshes.
                let leeway = self.config.tokens.leeway.ms();
                let _ = change.enrol(&token.presented, &login_of(token, &call.client), token.policy.as_deref(), leeway);
                spared.session = change.record().session_holding(&token.presented);
                // The cutoff keeps one exception, which must not bring back a token that an earlier one refused.
                let passes =
                    change.record().check(&token.presented, call.client.device, None, leeway, change.now()).is_ok();
                spared.token = passes.then_some(&token.presented);
            } else if keeps_caller {
                spared.session = owner.as_ref().map(|owner| owner.session);
            }
            change.revoke_all(spared, cutoff);
            spared.session.filter(|id| change.record().session(*id, change.now()).is_ok())
        };
        let (kept, _) = self.change(subject, Write::Revocation, Via::Observed, revoke).await?;
        self.finish_cutoff(subject, Via::Observed, cutoff).await;
        match (issued.as_ref().filter(|issued| issued.access.subject == *subject), kept) {
            (Some(issued), Some(session)) => self.continue_observed(call, issued, session).await?,
            (Some(issued), None) => self.open_observed(call, issued).await?,
            (None, _) => call.count(&self.node.metrics, "ok"),
        }
        Ok(issued.is_some())
    }
}
