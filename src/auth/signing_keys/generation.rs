//! How keys are generated, and sealed for the store.

use super::error::GeneratedKeysError;
use crate::clock::{MINUTE, Millis, SECOND};
use crate::config::{Algorithm, Config};
use crate::token::{KeyError, KeySchedule, ScheduledKey, SealingKey, Signer, base64url, from_base64url, generate_key};

pub struct KeyGeneration {
    pub generates: bool,
    /// Redis without a master secret holds no keys that this node could open.
    pub reads_store: bool,
    algorithm: Algorithm,
    pub rotate_every: Millis,
    pub publish_ahead: Millis,
    pub covers: Millis,
    seal: Option<SealingKey>,
    previous_seal: Option<SealingKey>,
    accepts_unsealed: bool,
}

impl KeyGeneration {
    pub fn of(config: &Config) -> Self {
        let signing = &config.signing;
        let seal = |secret: &crate::config::Secret| SealingKey::new(secret.bytes(), "signing keys");
        Self {
            generates: signing.supplied.is_none(),
            reads_store: !config.store.is_redis() || signing.master_secret.is_some(),
            algorithm: signing.algorithm.unwrap_or(Algorithm::ES256),
            rotate_every: signing.rotate_every.ms(),
            publish_ahead: signing.publish_ahead.ms(),
            // The margin is for a node that signs a little longer because its clock is behind.
            covers: config.longest_session() + MINUTE.min(config.tokens.leeway.ms() + SECOND),
            seal: signing.master_secret.as_ref().map(seal),
            previous_seal: signing.previous_master_secret.as_ref().map(seal),
            // Otherwise anyone who can write to Redis could plant a key of their own.
            accepts_unsealed: !config.store.is_redis(),
        }
    }

    pub fn wants_key(&self, schedule: &KeySchedule, new_config: bool, now: Millis) -> bool {
        if !self.generates {
            return false;
        }
        let Some(newest) = schedule.newest() else { return true };
        let is_due = now >= newest.signs_from + self.rotate_every - self.publish_ahead;
        is_due || (new_config && newest.algorithm != self.algorithm)
    }

    pub async fn generate(&self) -> Result<ScheduledKey, GeneratedKeysError> {
        let algorithm = self.algorithm;
        // An RSA key takes a good part of a second.
        let material = tokio::task::spawn_blocking(move || generate_key(algorithm)).await;
        let material = material.map_err(|_| KeyError("key generation was interrupted"))??;
        Ok(ScheduledKey {
            id: Signer::new(None, Some(algorithm), &material)?.id,
            algorithm,
            material: self.close(&material)?,
            sealed: self.seal.is_some(),
            signs_from: 0,
            signs_until: None,
            covers: self.covers,
        })
    }

    /// The key as the store holds it.
    pub fn close(&self, material: &[u8]) -> Result<String, KeyError> {
        self.seal.as_ref().map_or_else(|| Ok(base64url(material)), |seal| seal.close(material))
    }

    pub fn seals(&self) -> bool {
        self.seal.is_some()
    }

    pub fn open(&self, key: &ScheduledKey) -> Result<Vec<u8>, GeneratedKeysError> {
        let opened = if key.sealed {
            self.seal.iter().chain(&self.previous_seal).find_map(|seal| seal.open(&key.material))
        } else if self.accepts_unsealed {
            from_base64url(&key.material)
        } else {
            None
        };
        opened.ok_or(GeneratedKeysError::WrongMasterSecret)
    }

    /// Moves every key under the current master secret.
    pub fn reseal(&self, schedule: &mut KeySchedule) {
        let Some(seal) = &self.seal else { return };
        for key in &mut schedule.keys {
            if key.sealed && seal.open(&key.material).is_some() {
                continue;
            }
            if let Ok(plain) = self.open(key)
                && let Ok(material) = seal.close(&plain)
            {
                key.material = material;
                key.sealed = true;
            }
        }
    }
}
