//! `[step_up]`: one-time codes that the gateway makes and a webhook delivers.

use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::endpoint::{Endpoint, EndpointSettings};
use super::header_text::check_challenge_word;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::units::Span;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct StepUp {
    webhook_url: Option<Url>,
    pub webhook_token: Option<Secret>,
    ca_file: Option<PathBuf>,
    timeout: Span,
    pub acr: String,
    pub phone_claim: String,
    pub code_ttl: Span,
    pub max_guesses: u32,
    pub max_sends: u32,
    pub window: Span,
    #[serde(skip)]
    pub endpoint: Option<Endpoint>,
}

impl Default for StepUp {
    fn default() -> Self {
        Self {
            webhook_url: None,
            webhook_token: None,
            ca_file: None,
            timeout: Span::seconds(5),
            acr: "sms".to_owned(),
            phone_claim: "phone_number".to_owned(),
            code_ttl: Span::minutes(5),
            max_guesses: 5,
            max_sends: 3,
            window: Span::minutes(15),
            endpoint: None,
        }
    }
}

impl StepUp {
    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["step_up"]);
        let Some(url) = &self.webhook_url else {
            return Err(at.problem("`webhook_url` is missing", "add the URL of the service that sends the codes"));
        };
        let ca_file = self.ca_file.as_deref();
        let endpoint = EndpointSettings {
            url_key: "webhook_url",
            url,
            ca_file,
            host: None,
            proxy_url: None,
            timeout: self.timeout,
        };
        self.endpoint = Some(endpoint.check(checker, &at)?);
        if let Some(token) = &mut self.webhook_token {
            token.resolve_text(checker, &at.key("webhook_token"))?;
        }
        check_challenge_word(&self.acr, &at.key("acr"))?;
        at.key("code_ttl").require_positive(self.code_ttl.ms())?;
        at.key("max_guesses").require_positive(self.max_guesses.into())?;
        at.key("max_sends").require_positive(self.max_sends.into())?;
        at.key("window").require_positive(self.window.ms())
    }
}
