//! What a provider's discovery document says (OpenID Connect Discovery, RFC 8414).

use serde_json::Value;
use url::Url;

use super::outage::Outage;
use crate::config::{Endpoint, Issuer};

const WELL_KNOWN: [&str; 2] = ["/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"];

/// What a client needs to know to sign a browser in.
#[derive(Debug)]
pub struct SignInEndpoints {
    pub authorization: Url,
    pub token: Url,
    pub userinfo: Option<Url>,
    pub revocation: Option<Url>,
    pub end_session: Option<Url>,
    pub takes_basic_auth: bool,
    /// RFC 9207 section 3.
    pub names_itself_in_answers: bool,
}

impl SignInEndpoints {
    pub(super) fn read(document: &Value, configured: &Endpoint) -> Result<Self, Outage> {
        let for_browser = |name: &str| {
            let url = Url::parse(document.get(name)?.as_str()?).ok()?;
            matches!(url.scheme(), "http" | "https").then_some(url)
        };
        let for_gateway = |name| for_browser(name).map(|url| reachable(url, configured)).transpose();
        let (Some(authorization), Some(token)) =
            (for_browser("authorization_endpoint"), for_gateway("token_endpoint")?)
        else {
            return Err(Outage::new("the discovery document lacks `authorization_endpoint` or `token_endpoint`"));
        };
        let methods = document["token_endpoint_auth_methods_supported"].as_array();
        let lists = |method: &str| methods.is_some_and(|methods| methods.iter().any(|listed| listed == method));
        Ok(Self {
            authorization,
            token,
            userinfo: for_gateway("userinfo_endpoint")?,
            revocation: for_gateway("revocation_endpoint")?,
            end_session: for_browser("end_session_endpoint"),
            takes_basic_auth: lists("client_secret_basic") || !lists("client_secret_post"),
            names_itself_in_answers: document["authorization_response_iss_parameter_supported"] == true,
        })
    }
}

/// A provider that is called by an internal URL still advertises its public one.
pub(super) fn reachable(advertised: Url, configured: &Endpoint) -> Result<Url, Outage> {
    if configured.host.as_deref() == Some(advertised.authority()) {
        let mut internal = configured.url.clone();
        internal.set_path(advertised.path());
        internal.set_query(advertised.query());
        return Ok(internal);
    }
    if configured.url.scheme() == "https" && advertised.scheme() != "https" {
        return Err(Outage::new("the discovery document points from https to plain http"));
    }
    Ok(advertised)
}

/// Whether the document names the issuer at whose URL it was found (Discovery section 4.3, RFC 8414 section 3.3).
/// Only a warning, since some providers break the rule. With `iss` set, the document's `issuer` is not used.
pub fn issuer_warning(config: &Issuer, discovered: &str) -> Option<String> {
    let endpoint = config.endpoint.as_ref().filter(|_| config.trust.iss.is_none())?;
    let is_own = Url::parse(discovered).is_ok_and(|issuer| {
        let same_origin = match &endpoint.host {
            // The URL is an internal one, and says nothing of the public scheme.
            Some(host) => Url::parse(&format!("{}://{host}", issuer.scheme()))
                .is_ok_and(|public| public.origin() == issuer.origin()),
            None => endpoint.url.origin() == issuer.origin(),
        };
        let (path, found_at) = (issuer.path().trim_end_matches('/'), endpoint.url.path().trim_end_matches('/'));
        let is_at = |name: &str| found_at.strip_suffix(name) == Some(path) || found_at.strip_prefix(name) == Some(path);
        same_origin && WELL_KNOWN.into_iter().any(is_at)
    });
    (!is_own).then(|| {
        format!(
            "the discovery document's `issuer` is {discovered:?}, which does not match discovery_url, and tokens must \
             have it as their `iss`; correct the URL, set `host` if it is an internal one, or set `iss` to what the \
             tokens have"
        )
    })
}
