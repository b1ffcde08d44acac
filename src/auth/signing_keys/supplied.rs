//! The signing keys that the operator gives in the config.

use std::sync::Arc;

use crate::config::{At, Problem, Signing};
use crate::token::Signer;

pub struct SuppliedKeys {
    pub signing: Option<Arc<Signer>>,
    previous: Vec<Arc<Signer>>,
}

impl SuppliedKeys {
    pub fn load(config: &Signing) -> Result<Self, Problem> {
        let load = |key, at: At| {
            let remedy = "give an unencrypted PEM private key; if you set `algorithm`, it must match the key's type";
            Signer::supplied(key).map(Arc::new).map_err(|error| at.key("private_key").problem(error.0, remedy))
        };
        let at = At::of(["signing"]);
        let signing = config.supplied.as_ref().map(|key| load(key, at.clone())).transpose()?;
        let mut previous = Vec::new();
        for (index, key) in config.previous_keys.iter().enumerate() {
            previous.push(load(key, at.key("previous_keys").key(index))?);
        }
        let keys = Self { signing, previous };
        let ids: std::collections::HashSet<_> = keys.all().map(|signer| &signer.id).collect();
        if ids.len() < keys.all().count() {
            return Err(at
                .key("previous_keys")
                .problem("two keys have the same id", "list each key once, under its own key_id"));
        }
        Ok(keys)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Signer>> {
        self.signing.iter().chain(&self.previous)
    }
}
