//! Browser sign-in, against a provider whose answers the tests choose. `browser` and `glewlwyd` use real ones.

mod claims;
mod flow;
mod forgeries;
mod renewal;
mod settings;
mod sign_out;

use crate::harness::*;

const ROUTES: &str = "routes = [
    { path = '/', upstream = 'app', sign_in = 'company', claim_headers = { X-User-Email = 'email' } },
    { path = '/admin', upstream = 'app', sign_in = 'company', claims = { groups = 'admins' } },
    { path = '/staff', upstream = 'app', sign_in = 'company', claims = { email = { suffix = '@example.com' } } },
    { path = '/pay', upstream = 'app', sign_in = 'company', step_up = { acr = 'mfa', max_age = '2m' } },
    { path = '/graph', upstream = 'app', pass_provider_token = true },
]";

/// A gateway that signs browsers in at a provider.
struct Portal {
    gateway: Gateway,
    provider: OpenId,
    site: Site,
    config: String,
}

impl Portal {
    async fn start(settings: &str) -> Self {
        Self::with(Store::Sqlite, OpenId::start().await, settings).await
    }

    async fn with(store: Store, provider: OpenId, settings: &str) -> Self {
        let (site, config) = (Site::on(store).await, merge(&[ROUTES, &provider.as_issuer("company"), settings]));
        Self { gateway: site.start(&config).await, provider, site, config }
    }

    fn url(&self, path: &str) -> String {
        self.gateway.url(path)
    }

    async fn browser(&self) -> Jar {
        self.provider.browser_at(&self.url("/")).await
    }

    /// Has the user's next request refresh at the provider.
    async fn ask_for_recheck(&self) {
        assert_eq!(self.gateway.admin("POST", "/v1/users/ann/recheck").await.ok().json["sessions"], 1);
    }
}
