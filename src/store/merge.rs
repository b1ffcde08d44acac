//! Joining two stores' versions of an `alias:`, `logout:`, `handle:` or `refresh:` document, so that an ending wins.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

use super::error::StoreError;
use crate::clock::Millis;

/// Raw, so that the numbers in remembered claims stay exact.
type Fields = BTreeMap<String, Box<RawValue>>;

/// `None` if `own` needs nothing from `other`.
pub fn merge_documents(own: &[u8], other: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
    if own == other {
        return Ok(None);
    }
    let (mut fields, mut is_changed) = (parse(own)?, false);
    for (name, theirs) in parse(other)? {
        let Some(ours) = fields.get_mut(&name) else { continue };
        let merged = match name.as_str() {
            "until" | "ended_at" if read::<Option<Millis>>(&theirs)? > read::<Option<Millis>>(ours)? => theirs,
            // The auth center withdrew the token, or the app gave one text to two users.
            "claims" | "owner" if theirs.get() == "null" => theirs,
            "users" => {
                let mut users: Vec<String> = read(ours)?;
                for user in read::<Vec<String>>(&theirs)? {
                    if !users.contains(&user) {
                        users.push(user);
                    }
                }
                to_raw_value(&users).map_err(|_| StoreError::Damaged)?
            }
            _ => continue,
        };
        is_changed |= merged.get() != ours.get();
        *ours = merged;
    }
    let json = serde_json::to_string(&fields).map_err(|_| StoreError::Damaged)?;
    Ok(is_changed.then(|| format!("1:{json}").into_bytes()))
}

fn parse(body: &[u8]) -> Result<Fields, StoreError> {
    body.strip_prefix(b"1:").and_then(|json| serde_json::from_slice(json).ok()).ok_or(StoreError::Damaged)
}

fn read<T: DeserializeOwned>(value: &RawValue) -> Result<T, StoreError> {
    serde_json::from_str(value.get()).map_err(|_| StoreError::Damaged)
}
