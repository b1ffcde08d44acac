//! Bringing another store's generated keys into this one, so that the tokens of both verify.

use super::error::GeneratedKeysError;
use super::generation::KeyGeneration;
use crate::clock::Millis;
use crate::config::Config;
use crate::store::{Store, StoreKey, Write};
use crate::token::{KeySchedule, ScheduledKey};

/// The old store's keys, sealed as the new store needs them.
pub struct KeysToCopy {
    schedule: KeySchedule,
    settings: KeyGeneration,
}

#[derive(Debug, thiserror::Error)]
pub enum KeyCopyError {
    #[error("signing.master_secret of the {0} config does not open the signing keys in the {0} store")]
    WrongMasterSecret(&'static str),
    #[error(
        "the old store has generated signing keys, which must be encrypted before they are stored in Redis; set \
         signing.master_secret in the new config"
    )]
    NoMasterSecret,
    #[error("cannot copy the signing keys: {0}")]
    Other(GeneratedKeysError),
}

pub struct KeysCopied {
    pub copied: usize,
    pub deleted: usize,
    pub total: usize,
}

impl KeysToCopy {
    pub fn new(stored: KeySchedule, old: &Config, new: &Config) -> Result<Self, KeyCopyError> {
        let (opener, settings) = (KeyGeneration::of(old), KeyGeneration::of(new));
        let mut schedule = if opener.reads_store { stored } else { KeySchedule::default() };
        if !settings.reads_store && !schedule.keys.is_empty() {
            return Err(KeyCopyError::NoMasterSecret);
        }
        for key in &mut schedule.keys {
            let material = opener.open(key).map_err(|_| KeyCopyError::WrongMasterSecret("old"))?;
            key.material = settings.close(&material).map_err(|error| KeyCopyError::Other(error.into()))?;
            key.sealed = settings.seals();
        }
        Ok(Self { schedule, settings })
    }

    pub async fn write(&self, store: &Store) -> Result<KeysCopied, KeyCopyError> {
        let join = |own: &mut KeySchedule, now| {
            // Keys under two secrets would keep every node from starting.
            if self.settings.reads_store && own.keys.iter().any(|key| self.settings.open(key).is_err()) {
                return Err(KeyCopyError::WrongMasterSecret("new"));
            }
            Ok(absorb(own, self.schedule.clone(), now))
        };
        let written = store.update(&StoreKey::signing_keys(), Write::Grant, join).await;
        written.map_err(|error| KeyCopyError::Other(error.into()))?
    }
}

/// A store that has keys goes on signing with them, and the other's only verify.
fn absorb(own: &mut KeySchedule, mut other: KeySchedule, now: Millis) -> KeysCopied {
    let mut deleted = 0;
    for id in &other.deleted {
        deleted += usize::from(own.delete(id, now));
        own.note_deleted(id);
    }
    for id in &own.deleted {
        other.delete(id, now);
    }
    other.settle(0, now);
    if !own.keys.is_empty() {
        other.retire(now);
    }
    let mut added: Vec<ScheduledKey> = Vec::new();
    for key in other.keys {
        match own.keys.iter_mut().find(|known| known.id == key.id) {
            // The old store may have gone on signing with it since the last copy.
            Some(known) => {
                if let (Some(retired_at), Some(needed)) = (known.signs_until, key.verifies_until()) {
                    known.covers = known.covers.max(needed - retired_at);
                }
            }
            None => added.push(key),
        }
    }
    let copied = added.len();
    own.keys.splice(..0, added);
    KeysCopied { copied, deleted, total: own.keys.len() }
}
