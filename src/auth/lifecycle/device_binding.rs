//! Device Bound Session Credentials: a browser registers a key for its session, and proves it for each new cookie.
//!
//! Challenges and the session's name are sealed, so neither needs a place in the store, and neither needs a cookie.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::labels::RefreshKind;
use super::successor::Issued;
use super::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE, Millis};
use crate::config::Policy;
use crate::session::{Change, Denial, Ending, Grant};
use crate::store::Write;
use crate::telemetry::{AUDIT, trace_id};
use crate::token::{DeviceProof, Id};

const NAME_PURPOSE: &str = "bound session";
const REGISTRATION_PURPOSE: &str = "device registration";
const CHALLENGE_PURPOSE: &str = "device challenge";

const REGISTRATION_LIFE: Millis = 2 * MINUTE;
/// One is sent ahead with each cookie, and must outlast it.
const CHALLENGE_LIFE: Millis = 15 * MINUTE;

#[derive(Serialize, Deserialize)]
struct SessionName {
    subject: String,
    session: Id,
}

#[derive(Serialize, Deserialize)]
struct Invitation {
    name: SessionName,
    until: Millis,
}

#[derive(Serialize, Deserialize)]
struct Challenge {
    session: Id,
    generation: u32,
    until: Millis,
}

pub struct BoundCookie {
    /// What the browser calls the session.
    pub name: String,
    pub issued: Issued,
    pub next_challenge: String,
}

pub enum DeviceRefresh {
    Done(Box<BoundCookie>),
    /// The browser must sign this first.
    Challenge(String),
}

impl Auth {
    /// Only the answer to a login invites a key. Otherwise a thief could bind the session to a key of their own.
    pub fn invite_device(&self, subject: &str, policy: &Policy, issued: &mut Issued) -> Result<(), Refusal> {
        if policy.device_bound && !issued.grant.is_device_bound {
            let name = SessionName { subject: subject.to_owned(), session: issued.grant.session };
            let invitation = Invitation { name, until: clock::now() + REGISTRATION_LIFE };
            issued.device_invitation = Some(self.seal(REGISTRATION_PURPOSE, &invitation)?);
        }
        Ok(())
    }

    pub async fn register_device(&self, proof: &str) -> Result<BoundCookie, Refusal> {
        let proof = self.parse_device_proof(proof)?;
        let invitation = self.unseal::<Invitation>(REGISTRATION_PURPOSE, &proof.challenge).await?;
        let Some(Invitation { name, .. }) = invitation.filter(|invitation| clock::now() < invitation.until) else {
            return Err(refused_proof("its challenge is not from a recent login"));
        };
        let (key, signer) = (proof.own_key().map_err(refused_proof)?, self.signer()?);
        let bound = self.change(&name.subject, Write::Grant, Via::Client, |change| {
            let policy = self.binding_policy(change, name.session)?;
            change.sign_with(Some(&signer.id));
            Ok::<_, Denial>((change.bind_device(name.session, &key, policy)?, policy))
        });
        let (grant, policy) = bound.await?.0?;
        let (subject, session) = (name.subject.as_str(), name.session);
        tracing::info!(target: AUDIT, event = "device_bound", subject, %session, trace_id = trace_id());
        self.bound_cookie(self.seal(NAME_PURPOSE, &name)?, subject, grant, policy)
    }

    /// `sealed_name` is the one that the registration gave.
    pub async fn refresh_device(
        self: &Arc<Self>,
        sealed_name: &str,
        proof: Option<&str>,
    ) -> Result<DeviceRefresh, Refusal> {
        let name: SessionName = self.unseal(NAME_PURPOSE, sealed_name).await?.ok_or(Denial::NoSession)?;
        let proof = proof.map(|proof| self.parse_device_proof(proof)).transpose()?;
        let challenge = match &proof {
            Some(proof) => self.unseal::<Challenge>(CHALLENGE_PURPOSE, &proof.challenge).await?,
            None => None,
        };
        let challenge = challenge.filter(|sent| sent.session == name.session && clock::now() < sent.until);
        if let Some((proof, challenge)) = proof.zip(challenge)
            && let Some((grant, policy)) = self.spend_device_proof(&name, &proof, challenge.generation).await?
        {
            let cookie = self.bound_cookie(sealed_name.to_owned(), &name.subject, grant, policy)?;
            return Ok(DeviceRefresh::Done(Box::new(cookie)));
        }
        let record = self.read_record(&name.subject).await?;
        let session = record.session(name.session, clock::now())?;
        self.device_challenge(session.id, session.current.number).map(DeviceRefresh::Challenge)
    }

    /// `Ok(None)` if the proof's challenge has been spent.
    async fn spend_device_proof(
        self: &Arc<Self>,
        name: &SessionName,
        proof: &DeviceProof<'_>,
        generation: u32,
    ) -> Result<Option<(Grant, &Arc<Policy>)>, Refusal> {
        let (signer, mut policy_name) = (self.signer()?, "unknown");
        let refreshed = self.change_after_recheck(&name.subject, None, |change| {
            let policy = self.binding_policy(change, name.session)?;
            policy_name = &policy.name;
            change.sign_with(Some(&signer.id));
            match change.refresh_bound(name.session, generation, |key| proof.is_signed_by(key), policy) {
                Err(Denial::SpentChallenge) => Ok(None),
                granted => Ok(Some((granted?, policy))),
            }
        });
        let refreshed = refreshed.await;
        if !matches!(refreshed, Ok((None, _))) {
            let outcome = refreshed.as_ref().map(|(_, events)| events.as_slice());
            self.report_refresh(&name.subject, policy_name, RefreshKind::Explicit, outcome);
        }
        Ok(refreshed?.0)
    }

    fn binding_policy(&self, change: &Change<'_>, session: Id) -> Result<&Arc<Policy>, Denial> {
        let session = change.record().session(session, change.now())?;
        if self.has_lost_issuer(session) {
            return Err(Denial::Ended(Ending::Revoked));
        }
        self.config.policies.get(&session.policy).filter(|policy| policy.device_bound).ok_or(Denial::NoSession)
    }

    fn bound_cookie(
        &self,
        name: String,
        subject: &str,
        grant: Grant,
        policy: &Arc<Policy>,
    ) -> Result<BoundCookie, Refusal> {
        let next_challenge = self.device_challenge(grant.session, grant.generation)?;
        let claims = grant.claims.as_deref().cloned().unwrap_or_default();
        let issued = self.sign_access(&Draft::new(subject, claims, policy, &grant), grant)?;
        Ok(BoundCookie { name, issued, next_challenge })
    }

    fn device_challenge(&self, session: Id, generation: u32) -> Result<String, Refusal> {
        self.seal(CHALLENGE_PURPOSE, &Challenge { session, generation, until: clock::now() + CHALLENGE_LIFE })
    }

    fn parse_device_proof<'a>(&self, text: &'a str) -> Result<DeviceProof<'a>, Refusal> {
        if text.len() > self.config.limits.token_size.bytes() {
            return Err(refused_proof("it is larger than limits.token_size"));
        }
        DeviceProof::parse(text).map_err(refused_proof)
    }
}

fn refused_proof(cause: impl std::fmt::Display) -> Refusal {
    Reason::DeviceProofInvalid.because(format!("the device's proof is refused: {cause}"))
}
