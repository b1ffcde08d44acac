//! The whole of `gateway.toml`, and the checks that span its tables.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::app_advice::{check_adoption, check_observed_route};
use super::auth_center::AuthCenter;
use super::browser::{Cookies, Cors};
use super::checker::Checker;
use super::client::Client;
use super::header_edits::plain_header_name;
use super::issuer::Issuer;
use super::limits::Limits;
use super::named_claims::NamedClaims;
use super::observe::Observe;
use super::policy::{DEFAULT_POLICY, Policy, Transport};
use super::problem::{At, ConfigError, Problem};
use super::reserved_paths::{BrowserFeatures, reserved_paths};
use super::route::Route;
use super::route_checks::RouteSurroundings;
use super::server::{Admin, Log, MetricsListener, Server, Tls};
use super::signing::Signing;
use super::source::{MAX_FAULTS, Reading, Source};
use super::step_up::StepUp;
use super::store::Store;
use super::tokens::Tokens;
use super::tracing::Tracing;
use super::trust::{Renew, Trust};
use super::upstream::Upstream;

/// A whole file. Only [`Config::parse`] builds one, so holding one means it passed every check.
#[derive(Debug, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub tls: Option<Tls>,
    pub admin: Admin,
    pub metrics: MetricsListener,
    pub log: Log,
    pub tracing: Option<Tracing>,
    pub limits: Limits,
    pub store: Store,
    pub tokens: Tokens,
    pub signing: Signing,
    pub policies: BTreeMap<String, Arc<Policy>>,
    pub issuers: BTreeMap<String, Issuer>,
    pub auth_center: Option<AuthCenter>,
    pub clients: BTreeMap<String, Client>,
    pub step_up: Option<StepUp>,
    pub cookies: Option<Cookies>,
    pub cors: Option<Cors>,
    pub upstreams: BTreeMap<String, Upstream>,
    pub routes: Vec<Route>,
    /// Whether some route shows the gateway the tokens that the app issues.
    #[serde(skip)]
    pub observes_issuing: bool,
    /// Every `token_fields.refresh`.
    #[serde(skip)]
    pub refresh_fields: Vec<String>,
    /// The audiences of the routes with `resource_metadata`. Their clients refresh by themselves and name no device.
    #[serde(skip)]
    pub resource_audiences: Vec<String>,
    #[serde(skip)]
    pub browser: BrowserFeatures,
    /// For each issuer that browsers sign in at, the claims that its sessions keep.
    #[serde(skip)]
    pub sign_in_claims: BTreeMap<String, NamedClaims>,
    #[serde(skip)]
    pub source: Source,
    /// Every other file that was read, so that a change to one can trigger a reload.
    #[serde(skip)]
    pub files: Vec<PathBuf>,
    #[serde(skip)]
    pub warnings: Vec<ConfigError>,
    /// The first of the published demo secrets in the file, which only `demo` may run with.
    #[serde(skip)]
    pub demo_secret: Option<ConfigError>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(Source::read(path)?)
    }

    /// Adds each file that the config names to `files`, even if it is missing or the config has a fault.
    pub fn load_noting_files(path: &Path, files: &mut Vec<PathBuf>) -> Result<Self, ConfigError> {
        Self::parse_noting_files(Source::read(path)?, files)
    }

    pub fn parse(source: Source) -> Result<Self, ConfigError> {
        Self::parse_noting_files(source, &mut Vec::new())
    }

    fn parse_noting_files(source: Source, files: &mut Vec<PathBuf>) -> Result<Self, ConfigError> {
        let Reading { value: mut config, mut faults, damaged_tables } = source.deserialize::<Self>()?;
        let mut checker = Checker::new(source.folder());
        config.check(&mut checker);
        files.extend_from_slice(&checker.files);
        // What is wrong with a table that lacks a setting may be only the lack of it.
        checker.faults.retain(|fault| {
            !damaged_tables.iter().any(|table| fault.at.0.starts_with(table) || table.starts_with(&fault.at.0))
        });
        faults.extend(checker.faults.into_iter().take(MAX_FAULTS).map(|fault| source.locate(fault)));
        ConfigError::of_all(faults)?;
        checker.warnings.extend(source.doubtful_texts());
        config.warnings = checker.warnings.into_iter().map(|warning| source.locate(warning)).collect();
        config.demo_secret = checker.demo_secret.map(|problem| source.locate(problem));
        config.files = checker.files;
        config.source = source;
        Ok(config)
    }

    /// Only `[admin]` and `server.data_dir`, so that an operator's shell needs none of the gateway's other secrets.
    pub fn load_admin(path: &Path) -> Result<(Admin, PathBuf), ConfigError> {
        let source = Source::read(path)?;
        let Reading { value: Self { mut admin, server, .. }, faults, .. } = source.deserialize()?;
        ConfigError::of_all(faults)?;
        let mut checker = Checker::new(source.folder());
        admin.check(&mut checker).map_err(|problem| source.locate(problem))?;
        Ok((admin, checker.path(&server.data_dir)))
    }

    /// Whether tokens from elsewhere are accepted at all.
    pub fn has_foreign_tokens(&self) -> bool {
        !self.issuers.is_empty() || self.auth_center.is_some()
    }

    pub fn has_observed_refresh(&self) -> bool {
        self.routes.iter().any(|route| route.observe == Some(Observe::Refresh))
    }

    /// Every issuer's, and the auth center's.
    pub fn trusts(&self) -> impl Iterator<Item = &Arc<Trust>> {
        self.issuers.values().map(|issuer| &issuer.trust).chain(self.auth_center.iter().map(|center| &center.trust))
    }

    pub fn trust_named(&self, name: &str) -> Option<&Arc<Trust>> {
        self.trusts().find(|trust| trust.name == name)
    }

    /// Whether `[signing]` holds the issuer's secret, which says that services verify successors as the issuer's.
    pub fn implies_same_key(&self, issuer: &Issuer) -> bool {
        let own_secret = self.signing.supplied.as_ref().and_then(|key| key.secret.as_ref());
        let is_shared =
            own_secret.zip(issuer.secret.as_ref()).is_some_and(|(own, theirs)| own.bytes() == theirs.bytes());
        let trust = &issuer.trust;
        is_shared && trust.adopt.is_some() && trust.renew == Renew::Gateway && trust.carry_claims.is_none()
    }

    /// The longest that anything signed now can still be presented.
    pub fn longest_session(&self) -> crate::clock::Millis {
        self.policies.values().map(|policy| policy.max_lifetime.ms()).max().unwrap_or_default()
            + self.tokens.leeway.ms()
    }

    pub fn reserved_paths(&self) -> Vec<String> {
        reserved_paths(&self.server.auth_prefix, self.browser)
    }

    fn check(&mut self, checker: &mut Checker) {
        checker.run(|checker| self.server.check(checker));
        checker.note(self.limits.check());
        checker.run(|checker| self.admin.check(checker));
        if let Some(tls) = &mut self.admin.tls {
            checker.run(|checker| tls.read_key(checker, &At::of(["admin", "tls"])));
        }
        checker.run(|checker| self.store.check(checker));
        checker.note(self.tokens.check());
        checker.run(|checker| self.signing.check(checker, &self.store));
        if let Some(tls) = &mut self.tls {
            checker.run(|checker| tls.check(checker));
        }
        checker.note(self.check_distinct_listeners());
        if let Some(tracing) = &mut self.tracing {
            checker.run(|checker| tracing.check(checker));
        }

        self.policies.entry(DEFAULT_POLICY.to_owned()).or_default();
        for (name, policy) in &mut self.policies {
            checker.run(|checker| Arc::make_mut(policy).check(checker, name, &self.tokens, &self.limits));
        }
        for (name, issuer) in &mut self.issuers {
            checker.run(|checker| issuer.check(checker, name, &self.policies));
        }
        if let Some(center) = &mut self.auth_center {
            checker.run(|checker| center.check(checker, &self.policies));
        }
        for (name, client) in &mut self.clients {
            checker.run(|checker| client.secret.resolve(checker, &At::of(["clients", name, "secret"])));
        }
        if let Some(step_up) = &mut self.step_up {
            checker.run(|checker| step_up.check(checker));
        }

        checker.note(self.check_browser_features());
        if self.browser.signs_in || self.policies.values().any(|policy| policy.transport == Transport::Cookie) {
            self.cookies.get_or_insert_default();
        }
        if let Some(cookies) = &mut self.cookies {
            checker.run(|checker| cookies.check(checker));
        }
        if let Some(cors) = &mut self.cors {
            checker.note(cors.check());
        }
        for (name, upstream) in &mut self.upstreams {
            checker.run(|checker| upstream.check(checker, name));
        }
        checker.run(|checker| self.check_routes(checker));
        let issuers = self.issuers.iter().map(|(name, issuer)| (At::of(["issuers", name]), &issuer.trust));
        for (at, trust) in issuers.chain(self.auth_center.iter().map(|center| (At::of(["auth_center"]), &center.trust)))
        {
            checker.run(|checker| check_adoption(checker, &at, trust, &self.policies, &self.routes));
        }
    }

    fn check_browser_features(&mut self) -> Result<(), Problem> {
        for (name, issuer) in self.issuers.iter().filter(|(_, issuer)| issuer.client_id.is_some()) {
            let mut named = NamedClaims::of_routes(&self.routes);
            named.add_rules(&issuer.trust.claims);
            named.whole.extend(issuer.trust.carry_claims.iter().flatten().cloned());
            named.whole.extend(self.step_up.iter().map(|step_up| step_up.phone_claim.clone()));
            self.sign_in_claims.insert(name.clone(), named);
            self.browser.signs_in = true;
        }
        for (name, policy) in self.policies.iter().filter(|(_, policy)| policy.device_bound) {
            self.browser.binds_devices = true;
            At::of(["policies", name, "device_bound"]).require(
                policy.transport == Transport::Cookie
                    || self.issuers.values().any(|issuer| issuer.signs_in_under(name)),
                "only cookies can be bound this way",
                "set transport = \"cookie\"; for tokens in a header, use `dpop`",
            )?;
        }
        Ok(())
    }

    fn check_distinct_listeners(&self) -> Result<(), Problem> {
        let mut listeners =
            vec![("server", self.server.listen), ("admin", self.admin.listen), ("metrics", self.metrics.listen)];
        if let Some(listen) = self.tls.as_ref().and_then(|tls| tls.listen) {
            listeners.push(("tls", listen));
        }
        for (index, (table, address)) in listeners.iter().enumerate() {
            let earlier = listeners[..index].iter().find(|(_, taken)| taken == address && address.port() != 0);
            if let Some((other, _)) = earlier {
                let cause = format!("{other}.listen has the same address");
                return Err(At::of([*table, "listen"]).problem(cause, "give each listener its own port"));
            }
        }
        Ok(())
    }

    fn check_routes(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["routes"]);
        at.require(
            !self.routes.is_empty(),
            "there is no route",
            "add a [[routes]] table with `path` and `upstream`, and an [upstreams.NAME] table with `servers`",
        )?;
        let claim_headers = self.routes.iter().flat_map(|route| route.claim_headers.keys());
        let mut taken: Vec<String> =
            claim_headers.chain(&self.tokens.header).map(|name| plain_header_name(name)).collect();
        taken.sort();
        taken.dedup();
        for (index, route) in self.routes.iter_mut().enumerate() {
            route.normalise();
            checker.run(|checker| route.request_headers.check(checker, &at.key(index).key("request_headers"), &taken));
            checker.run(|checker| route.response_headers.check(checker, &at.key(index).key("response_headers"), &[]));
        }
        self.observes_issuing =
            self.routes.iter().any(|route| matches!(route.observe, Some(Observe::Login | Observe::Refresh)));
        self.refresh_fields = self.routes.iter().filter_map(|route| route.token_fields.refresh.clone()).collect();
        let resources = self.routes.iter().filter(|route| route.resource_metadata.is_some());
        self.resource_audiences = resources.flat_map(|route| route.audience.to_vec()).collect();
        // An issuer with a fault of its own has no checked settings to go by.
        let is_unchecked = |trust: &Trust| trust.name.is_empty();
        let surroundings = RouteSurroundings {
            upstreams: &self.upstreams,
            policies: &self.policies,
            issuers: &self.issuers,
            has_forward_auth: self.server.forward_auth.is_some(),
            adopts_tokens: self.trusts().any(|trust| trust.adopt.is_some() || is_unchecked(trust)),
        };
        let mut earlier_routes: HashMap<_, Vec<&Route>> = HashMap::new();
        let reserved = self.reserved_paths();
        for (index, route) in self.routes.iter().enumerate() {
            let at = at.key(index);
            checker.note(route.check_match(&at));
            checker.note(route.check_rules(&at, &surroundings));
            checker.note(route.check_answer(&at));
            check_observed_route(checker, &at, route);
            let rivals = earlier_routes.entry(route.match_key()).or_default();
            checker.note(at.key("path").require(
                !rivals.iter().any(|earlier| earlier.shares_a_method_with(route)),
                "an earlier route has the same host, path and method",
                "merge the two routes, or give them a different `host` or `methods`",
            ));
            rivals.push(route);
            let mut hidden = route.hidden_paths(&reserved);
            hidden.retain(|path| !self.routes.iter().any(|other| other.path == *path && other.observe.is_some()));
            if !hidden.is_empty() {
                checker.warnings.push(at.key("path").problem(
                    format!(
                        "the gateway answers these reserved paths itself, which hides the route: {}",
                        hidden.join(", ")
                    ),
                    "if the app has such an endpoint, give it a route with `observe`, or change server.auth_prefix",
                ));
            }
        }
        Ok(())
    }
}
