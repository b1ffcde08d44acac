//! Giving a session to an issuer's token that turns up on an ordinary request.

use std::sync::Arc;

use super::via::Via;
use crate::auth::checking::client::Client;
use crate::auth::checking::identity::Identity;
use crate::auth::checking::verified::Verified;
use crate::auth::observation::refresh_index::RefreshIndex;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock;
use crate::config::Route;
use crate::session::{Denial, Login};
use crate::store::Write;
use crate::token::Id;

impl Auth {
    /// A token that its route refuses touches no session: it may be one for another app of the same user.
    pub async fn enrol_for(
        &self,
        token: &Arc<Verified>,
        text: &str,
        client: &Client<'_>,
        route: Option<&Route>,
    ) -> Result<(), Refusal> {
        let leeway = self.config.tokens.leeway.ms();
        let refusal = route.and_then(|route| Identity::new(token.clone(), None).check_rules(route, leeway).err());
        let Some(refusal) = refusal else { return self.enrol(token, text, client).await };
        if self.record(&token.user, None).await?.record.is_unnoted(&token.presented, clock::now()) {
            self.change(&token.subject, Write::Grant, Via::Adoption, |change| change.note_sighting(&token.presented))
                .await?;
        }
        Err(refusal)
    }

    pub async fn enrol(&self, token: &Verified, text: &str, client: &Client<'_>) -> Result<(), Refusal> {
        self.store_waiting_event_with(text).await?;
        // Some apps' refresh tokens look just like their access tokens, and only the login's reply told them apart.
        if token.policy.is_some() && self.config.observes_issuing && RefreshIndex(self).is_issued(text).await? {
            return Err(Reason::TokenInvalid.because("this is a refresh token, not an access token"));
        }
        self.remember_handle(token).await?;
        let login = login_of(token, client);
        let leeway = self.config.tokens.leeway.ms();
        // The write reads the fleet's document before the record, and a loss of data may come between the two. Read
        // before both, the record either still knows the token, or was lost in time for that document to tell.
        let (record, policy) = (self.read_record(&token.subject).await?, token.policy.as_deref());
        match record.check(&token.presented, login.device, policy, leeway, clock::now()) {
            Err(ended @ Denial::Ended(_)) => return Err(ended.into()),
            Ok(pass) if pass.session.is_some() => return Ok(()),
            _ => {}
        }
        let (enrolled, _) = self
            .change(&token.subject, Write::Grant, Via::Adoption, |change| {
                self.set_aside_unusable(change);
                change.enrol(&token.presented, &login, policy, leeway)
            })
            .await?;
        Ok(enrolled?)
    }
}

/// The login that a foreign token would open.
pub fn login_of(token: &Verified, client: &Client<'_>) -> Login {
    let claimed = token.claimed_device_type();
    let named = claimed.as_deref().or(client.device_type);
    let device_type = token.policy.as_ref().map_or("", |policy| policy.device_type(named, client.user_agent));
    Login::new(Id::random(), device_type, client.device)
}
