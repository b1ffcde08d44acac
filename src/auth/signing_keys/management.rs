//! The gateway's own keys as one set: the operator's first, then the generated ones.

use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};

use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, rfc3339};
use crate::token::Signer;

impl Auth {
    pub fn signer(&self) -> Result<Arc<Signer>, Refusal> {
        let signer = self.peers.supplied.signing.clone().or_else(|| self.node.generated_keys.signer(clock::now()));
        signer.ok_or_else(|| Reason::StoreUnavailable.because("the signing keys have not been loaded; try again"))
    }

    pub fn known_key(&self, id: &str) -> Option<Arc<Signer>> {
        self.peers.supplied.all().find(|signer| signer.id == id).cloned().or_else(|| self.node.generated_keys.find(id))
    }

    /// Another node may have made the key a moment ago, so the store is asked before the answer is no.
    pub async fn own_key(&self, id: &str) -> Result<Arc<Signer>, Refusal> {
        if let Some(signer) = self.known_key(id) {
            return Ok(signer);
        }
        self.node.generated_keys.load_since(Instant::now()).await?;
        self.known_key(id)
            .ok_or_else(|| Reason::TokenInvalid.because("the key that signed the token is unknown or was deleted"))
    }

    /// RFC 7517. Shared secrets have no public half, so they are never in it.
    pub fn jwks(&self) -> Result<Value, Refusal> {
        // An empty set would be cached by verifiers as if it were the truth.
        self.signer()?;
        let generated = self.node.generated_keys.snapshot();
        let mut keys = Vec::new();
        for signer in self.peers.supplied.all().chain(&generated.signers) {
            let Some(public) = &signer.key.public else { continue };
            let mut jwk = public.to_jwk();
            jwk["kid"] = json!(signer.id);
            jwk["alg"] = json!(signer.key.algorithm);
            jwk["use"] = json!("sig");
            keys.push(jwk);
        }
        Ok(json!({ "keys": keys }))
    }

    pub async fn list_keys(&self) -> Result<Vec<Value>, Refusal> {
        self.node.generated_keys.load_since(Instant::now()).await?;
        let signing = self.signer().ok();
        let now = clock::now();
        let state = |id: &str, published: bool| match &signing {
            Some(signer) if signer.id == id => "signing",
            _ if published => "published",
            _ => "verifying",
        };
        let mut keys = Vec::new();
        for signer in self.peers.supplied.all() {
            keys.push(json!({
                "kid": signer.id,
                "algorithm": signer.key.algorithm,
                "source": "config",
                "state": state(&signer.id, false),
            }));
        }
        for key in &self.node.generated_keys.snapshot().schedule.keys {
            keys.push(json!({
                "kid": key.id,
                "algorithm": key.algorithm,
                "source": "generated",
                "state": state(&key.id, key.signs_from > now),
                "signs_from": rfc3339(key.signs_from),
                "verifies_until": key.verifies_until().map(rfc3339),
            }));
        }
        Ok(keys)
    }

    /// Gives the id of the next key. Unless `immediately`, it is published for `publish_ahead` before it signs.
    pub async fn rotate_keys(&self, immediately: bool) -> Result<String, Refusal> {
        if self.peers.supplied.signing.is_some() {
            let how = "the signing key comes from the config: put a new one there and move the old one to signing.previous_keys";
            return Err(Reason::KeyNotManaged.because(how));
        }
        self.node.generated_keys.rotate(immediately).await
    }

    pub async fn delete_key(&self, id: &str) -> Result<(), Refusal> {
        if self.peers.supplied.all().any(|signer| signer.id == id) {
            return Err(Reason::KeyNotManaged.because("this key comes from the config: remove it there"));
        }
        self.node.generated_keys.delete(id).await
    }
}
