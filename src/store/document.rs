//! How documents are written: `<format>:<JSON>`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::Versioned;
use super::error::StoreError;
use crate::clock::Millis;
use crate::session::Record;
use crate::token::KeySchedule;

/// Raised for any change that an older release would misread, or lose when it writes the document back.
const FORMAT: u32 = 1;

pub trait Document: Serialize + DeserializeOwned + Default + PartialEq {
    /// `None` keeps it for ever.
    fn expires_at(&self) -> Option<Millis>;
}

impl Document for Record {
    fn expires_at(&self) -> Option<Millis> {
        Some(Record::expires_at(self))
    }
}

impl Document for KeySchedule {
    fn expires_at(&self) -> Option<Millis> {
        None
    }
}

pub(super) fn encode(document: &impl Serialize) -> Result<Vec<u8>, StoreError> {
    let mut body = format!("{FORMAT}:").into_bytes();
    serde_json::to_writer(&mut body, document).map_err(|_| StoreError::Damaged)?;
    Ok(body)
}

pub(super) fn decode<D: Document>(stored: Option<&Versioned>) -> Result<D, StoreError> {
    stored.map_or_else(|| Ok(D::default()), |stored| decode_body(&stored.body))
}

pub fn decode_body<D: Document>(body: &[u8]) -> Result<D, StoreError> {
    let (format, json) = str::from_utf8(body).ok().and_then(|text| text.split_once(':')).ok_or(StoreError::Damaged)?;
    match format.parse() {
        Ok(FORMAT) => serde_json::from_str(json).map_err(|_| StoreError::Damaged),
        Ok(newer) if newer > FORMAT => Err(StoreError::NewerFormat(newer)),
        _ => Err(StoreError::Damaged),
    }
}
