//! How documents are written: `<format>:<JSON>`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::Versioned;
use super::error::StoreError;
use crate::clock::Millis;
use crate::session::{Fleet, Record};
use crate::token::KeySchedule;

const NEWEST_FORMAT: u32 = 3;

pub trait Document: Serialize + DeserializeOwned + Default + PartialEq {
    /// `None` keeps it for ever.
    fn expires_at(&self) -> Option<Millis>;

    /// The oldest format that holds all that matters of it. An older release can then share the store for as long
    /// as no newer feature is in use, and it refuses a document that it would misread or damage.
    fn format(&self) -> u32 {
        1
    }

    /// Whether a grant that no replica has confirmed is taken back.
    const IS_UNDONE_IF_UNCONFIRMED: bool = false;
}

impl Document for Record {
    fn expires_at(&self) -> Option<Millis> {
        Some(Record::expires_at(self)).filter(|at| *at < Millis::MAX)
    }

    const IS_UNDONE_IF_UNCONFIRMED: bool = true;

    fn format(&self) -> u32 {
        Record::format(self)
    }
}

impl Document for Fleet {
    fn expires_at(&self) -> Option<Millis> {
        None
    }
}

impl Document for KeySchedule {
    fn expires_at(&self) -> Option<Millis> {
        None
    }
}

pub(super) fn encode(document: &impl Document) -> Result<Vec<u8>, StoreError> {
    let mut body = format!("{}:", document.format()).into_bytes();
    serde_json::to_writer(&mut body, document).map_err(|_| StoreError::Damaged)?;
    Ok(body)
}

pub(super) fn decode<D: Document>(stored: Option<&Versioned>) -> Result<D, StoreError> {
    stored.map_or_else(|| Ok(D::default()), |stored| decode_body(&stored.body))
}

pub fn decode_body<D: Document>(body: &[u8]) -> Result<D, StoreError> {
    let (format, json) = str::from_utf8(body).ok().and_then(|text| text.split_once(':')).ok_or(StoreError::Damaged)?;
    match format.parse() {
        Ok(1..=NEWEST_FORMAT) => serde_json::from_str(json).map_err(|_| StoreError::Damaged),
        Ok(newer) if newer > NEWEST_FORMAT => Err(StoreError::NewerFormat(newer)),
        _ => Err(StoreError::Damaged),
    }
}
