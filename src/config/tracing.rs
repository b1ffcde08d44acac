//! `[tracing]`: where spans go, and for how many requests.

use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::endpoint::{Endpoint, EndpointSettings};
use super::problem::{At, Problem};
use super::units::Span;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Tracing {
    otlp_url: Option<Url>,
    pub sample_ratio: f64,
    ca_file: Option<PathBuf>,
    #[serde(skip)]
    pub endpoint: Option<Endpoint>,
}

impl Default for Tracing {
    fn default() -> Self {
        Self { otlp_url: None, sample_ratio: 1.0, ca_file: None, endpoint: None }
    }
}

impl Tracing {
    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["tracing"]);
        checker.note(at.key("sample_ratio").require(
            (0.0..=1.0).contains(&self.sample_ratio),
            "this is not between 0 and 1",
            "write 0.01 for one request in a hundred",
        ));
        let Some(url) = &mut self.otlp_url else {
            return Err(at.problem("`otlp_url` is missing", "add the collector's URL, like \"http://127.0.0.1:4318\""));
        };
        if url.path() == "/" {
            url.set_path("/v1/traces");
        }
        let settings = EndpointSettings {
            url_key: "otlp_url",
            url,
            ca_file: self.ca_file.as_deref(),
            host: None,
            proxy_url: None,
            timeout: Span::seconds(10),
        };
        self.endpoint = Some(settings.check(checker, &at)?);
        Ok(())
    }
}
