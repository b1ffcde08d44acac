//! Binding by key: DPoP proofs (RFC 9449), each good once across the fleet.

use super::client::{Client, ProofRequest};
use super::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE};
use crate::store::StoreKey;
use crate::token::{PROOF_WINDOW, Proof};

impl Auth {
    pub async fn check_binding(&self, token: &Verified, text: &str, client: &Client<'_>) -> Result<(), Refusal> {
        let (reason, cause) = match (&token.bound_to, client.dpop_scheme, &client.proof) {
            (None, false, _) => return Ok(()),
            (None, true, _) => (Reason::TokenInvalid, "the token is not bound to a key; send it as Bearer"),
            (Some(_), false, _) => (Reason::TokenInvalid, "the token is bound to a key; send it as DPoP, with a proof"),
            (Some(_), true, None) => (Reason::DpopInvalid, "the DPoP header is missing"),
            (Some(key), true, Some(request)) => return self.spend_proof(request, Some((text, key))).await.map(drop),
        };
        Err(reason.because(cause))
    }

    /// The thumbprint of the key that a request to a token-issuing endpoint proves, if it has a proof.
    pub async fn proven_key(&self, client: &Client<'_>) -> Result<Option<String>, Refusal> {
        match &client.proof {
            Some(request) => self.spend_proof(request, None).await.map(Some),
            None => Ok(None),
        }
    }

    async fn spend_proof(&self, request: &ProofRequest<'_>, bound: Option<(&str, &String)>) -> Result<String, Refusal> {
        let refuse = |cause: &str| Reason::DpopInvalid.because(format!("the DPoP proof is refused: {cause}"));
        if request.proof.len() > self.config.limits.token_size.bytes() {
            return Err(refuse("it is larger than limits.token_size"));
        }
        let now = clock::now();
        let proof = Proof::verify(request.proof, request.method, &request.url, bound.map(|(token, _)| token), now)
            .map_err(|error| refuse(&error.to_string()))?;
        if bound.is_some_and(|(_, key)| *key != proof.thumbprint) {
            return Err(refuse("it is not signed with the key that the token is bound to"));
        }
        // The extra minute is for a node whose clock is behind.
        let ttl = clock::duration(proof.issued_at + PROOF_WINDOW + MINUTE - now);
        if !self.node.store.claim(&StoreKey::of("proof", proof.id), ttl).await? {
            return Err(refuse("it has been used before"));
        }
        Ok(proof.thumbprint)
    }
}
