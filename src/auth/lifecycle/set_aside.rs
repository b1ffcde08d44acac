//! Ending a session whose tokens the config in effect does not accept, such as after its policy was renamed.
//! The session is still stored, and would come back with the old config.

use super::via::Via;
use crate::auth::checking::provider_claims::subject_of;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::session::{Change, Ending};
use crate::store::Write;
use crate::token::{Id, Jwt, Stamp};

impl Auth {
    /// Gives whether `text` is such a token, and has ended its session. Only its signature is asked to be good.
    pub async fn end_set_aside_session(&self, text: &str, why: Ending, via: Via) -> Result<bool, Refusal> {
        let limits = &self.config.limits;
        let jwt = Some(text)
            .filter(|text| text.len() <= limits.token_size.bytes())
            .map(|text| Jwt::parse(text, limits.claim_depth));
        let Some(Ok(jwt)) = jwt else { return Ok(false) };
        let issuer = self.peers.signer_of(&jwt);
        let own_key =
            jwt.header.text("kid").and_then(|kid| self.known_key(&kid)).filter(|own| jwt.is_signed_by(&own.key));
        if issuer.is_none() && own_key.is_none() {
            return Ok(false);
        }
        let is_signers = |stamp: &Stamp| match stamp.digest {
            Some(_) => stamp.belongs_to(&jwt.claims),
            None => own_key.is_some(),
        };
        let stamp = Stamp::of(&jwt.claims).filter(is_signers);
        let subject = match (self.verify(text, clock::now()).await.1, &stamp, issuer) {
            (Err(refusal), ..) if refusal.is_outage() => return Err(refusal),
            // A same-key successor of a renamed policy still passes, as a token of its issuer's.
            (Ok(token), ..) if stamp.is_none() || token.stamp().is_some() => return Ok(false),
            (_, Some(stamp), _) => stamp.subject.clone(),
            (_, None, Some(issuer)) => subject_of(&jwt.claims, &issuer.config.trust).unwrap_or_default(),
            (_, None, None) => return Ok(false),
        };
        let end = |change: &mut Change<'_>| match &stamp {
            Some(stamp) => change.end_session(stamp.session, why),
            None => change.end_holder_of(Id::of(&[jwt.signed.as_bytes()]), why),
        };
        Ok(self.change(&subject, Write::Revocation, via, end).await?.0)
    }
}
