//! `[clients.*]`: the services that may call `/auth/introspect`.

use serde::Deserialize;

use super::secret::Secret;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub secret: Secret,
}
