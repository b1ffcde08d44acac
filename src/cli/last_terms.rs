//! The session terms that the gateway last ran with, kept in `data_dir` so that `check` and a restart can compare.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use super::data_dir;
use super::failure::Failure;
use crate::auth::{Auth, SessionTerms};
use crate::config::Config;

const FILE: &str = "session-terms.json";

pub fn read_last_terms(config: &Config) -> Option<SessionTerms> {
    serde_json::from_slice(&fs::read(config.server.data_dir.join(FILE)).ok()?).ok()
}

/// For a config that has just come into effect. Gives one sentence for each way in which it ends sessions.
pub fn put_terms_into_effect(auth: &Arc<Auth>, previous: Option<SessionTerms>) -> Vec<String> {
    let terms = SessionTerms::of(&auth.config, &auth.peers);
    // With Redis and a configured admin token, `data_dir` need not be writable. Then only a reload can compare.
    let _ = write_terms(&auth.config, &terms);
    let Some(previous) = previous else { return Vec::new() };
    auth.apply_to_stored_sessions(&previous);
    previous.endings(&terms)
}

fn write_terms(config: &Config, terms: &SessionTerms) -> Result<(), Failure> {
    data_dir::prepare(&config.server.data_dir)?;
    let path = config.server.data_dir.join(FILE);
    let mut file = fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    Ok(file.write_all(&serde_json::to_vec(terms)?)?)
}
