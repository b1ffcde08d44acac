//! `[signing]`: the keys that sign the gateway's own tokens.

use serde::Deserialize;

use super::algorithm::Algorithm;
use super::checker::Checker;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::store::Store;
use super::units::Span;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Signing {
    pub issuer: String,
    pub audience: String,
    /// Unset, it follows from a supplied key, and is ES256 for generated ones.
    pub algorithm: Option<Algorithm>,
    secret: Option<Secret>,
    private_key: Option<Secret>,
    key_id: Option<String>,
    pub previous_keys: Vec<SuppliedKey>,
    allow_weak_secret: bool,
    pub rotate_every: Span,
    pub publish_ahead: Span,
    pub master_secret: Option<Secret>,
    pub previous_master_secret: Option<Secret>,
    /// The operator's key, gathered from the settings above. `None` means that keys are generated.
    #[serde(skip)]
    pub supplied: Option<SuppliedKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct SuppliedKey {
    pub algorithm: Option<Algorithm>,
    pub secret: Option<Secret>,
    pub private_key: Option<Secret>,
    pub key_id: Option<String>,
}

pub const DEFAULT_ISSUER: &str = "tokenward";
pub const DEFAULT_AUDIENCE: &str = "api";

impl Default for Signing {
    fn default() -> Self {
        Self {
            issuer: DEFAULT_ISSUER.to_owned(),
            audience: DEFAULT_AUDIENCE.to_owned(),
            algorithm: None,
            secret: None,
            private_key: None,
            key_id: None,
            previous_keys: Vec::new(),
            allow_weak_secret: false,
            rotate_every: Span::days(30),
            publish_ahead: Span::minutes(1),
            master_secret: None,
            previous_master_secret: None,
            supplied: None,
        }
    }
}

impl Signing {
    pub(super) fn check(&mut self, checker: &mut Checker, store: &Store) -> Result<(), Problem> {
        let at = At::of(["signing"]);
        if self.secret.is_some() || self.private_key.is_some() {
            let mut key = SuppliedKey {
                algorithm: self.algorithm,
                secret: self.secret.take(),
                private_key: self.private_key.take(),
                key_id: self.key_id.take(),
            };
            key.check(checker, &at, self.allow_weak_secret)?;
            self.supplied = Some(key);
        }
        at.key("key_id").require(self.key_id.is_none(), "generated keys get their own ids", "remove the line")?;
        for (index, key) in self.previous_keys.iter_mut().enumerate() {
            key.check(checker, &at.key("previous_keys").key(index), self.allow_weak_secret)?;
        }
        let masters =
            [("master_secret", &mut self.master_secret), ("previous_master_secret", &mut self.previous_master_secret)];
        for (name, master) in masters {
            let Some(master) = master else { continue };
            master.resolve(checker, &at.key(name))?;
            at.key(name).require(
                master.bytes().len() >= 32,
                "the master secret is shorter than 32 bytes",
                "make one with `openssl rand -base64 48`",
            )?;
        }
        At::of(["store", "url"]).require(
            !store.is_redis() || self.supplied.is_some() || self.master_secret.is_some(),
            "generated signing keys are shared through Redis, and no secret is set to seal (encrypt) them",
            "set signing.master_secret to the same 32 or more random bytes on every node, or supply signing.secret or signing.private_key",
        )?;
        at.key("rotate_every").require(
            self.rotate_every.ms() >= (2 * self.publish_ahead.ms()).max(1000),
            "keys would rotate faster than they are published",
            "make it at least \"1s\" and twice signing.publish_ahead",
        )
    }
}

impl SuppliedKey {
    fn check(&mut self, checker: &mut Checker, at: &At, allow_weak: bool) -> Result<(), Problem> {
        match (&mut self.secret, &mut self.private_key) {
            (Some(secret), None) => secret.resolve_hmac(checker, &at.key("secret"), allow_weak)?,
            (None, Some(key)) => key.resolve(checker, &at.key("private_key"))?,
            _ => return Err(at.problem("a key is either `secret` or `private_key`", "give exactly one of them")),
        }
        at.key("algorithm").require(
            self.algorithm.is_none_or(|algorithm| algorithm.is_hmac() == self.secret.is_some()),
            "the algorithm does not match the type of the key",
            "HS256, HS384 and HS512 go with `secret`, the others with `private_key`",
        )
    }
}
