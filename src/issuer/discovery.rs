//! Whether a discovery document names the issuer at whose URL it was found (OpenID Connect Discovery section 4.3,
//! RFC 8414 section 3.3).

use url::Url;

use crate::config::Issuer;

const WELL_KNOWN: [&str; 2] = ["/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"];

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
