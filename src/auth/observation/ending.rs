//! The app's logout and password-change endpoints: they end sessions.

use super::message::Message;
use super::observed::Observed;
use crate::auth::lifecycle::adoption::login_of;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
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
        match owners.is_empty() && tokens.is_empty() {
            true => call.report_miss(&self.node.metrics, "the request has no token that the gateway knows"),
            false => call.count(&self.node.metrics, "ok"),
        }
        Ok(())
    }

    /// After the app has reported success. Gives whether the reply has a new token.
    pub async fn observe_wide_logout(&self, call: &Observed<'_>, reply: &Message) -> Result<bool, Refusal> {
        let token = self.find_sent_access(call).await?.into_iter().next();
        let owner = self.find_sent_refresh(call).await?.owners.into_iter().next();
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
