//! An open stream whose token only the auth center can vouch for. The center is asked again whenever its answer lapses.

use super::identity::Identity;
use super::verified::VerifiedBy;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND};

/// Every stream would close at once if a single call could do that.
const OUTAGE_PATIENCE: Millis = 10 * SECOND;

pub struct CenterWatch {
    text: String,
    good_until: Millis,
}

impl CenterWatch {
    /// `None` for a token that a local key has verified.
    pub fn of(identity: &Identity, text: &str) -> Option<Self> {
        match identity.token.verified_by {
            VerifiedBy::AuthCenter { good_until, .. } => Some(Self { text: text.to_owned(), good_until }),
            VerifiedBy::Key(_) => None,
        }
    }

    /// How long to wait before `ask`. `None` once the center has nothing more to say.
    pub fn pause(&self) -> Option<Millis> {
        (self.good_until < Millis::MAX).then(|| (self.good_until - clock::now()).max(SECOND))
    }

    pub async fn ask(&mut self, auth: &Auth, identity: &Identity) -> Result<(), Refusal> {
        self.good_until = match auth.verify(&self.text, clock::now()).await.1 {
            Ok(token) => match token.verified_by {
                VerifiedBy::AuthCenter { good_until, .. } => good_until,
                VerifiedBy::Key(_) => Millis::MAX,
            },
            Err(refusal) if refusal.is_outage() && clock::now() < self.good_until + OUTAGE_PATIENCE => self.good_until,
            // The center's no has ended the session too, unless the token had only made way for a newer one.
            Err(refusal) if !refusal.is_outage() && identity.session.is_some() => Millis::MAX,
            Err(refusal) => return Err(refusal),
        };
        Ok(())
    }
}
