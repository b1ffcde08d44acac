//! `tokenward init --token`: works out an issuer's settings from one of its tokens.

use std::path::Path;
use std::sync::Arc;

use url::Url;

use super::failure::Failure;
use super::output::{complain, printable};
use crate::auth::{Peers, Signature, advice_on_claims, audiences_of, check_claims, diagnose};
use crate::clock;
use crate::config::{Algorithm, Config, Source, quoted};
use crate::issuer::{IssuerKeys, Verdict};
use crate::telemetry::Metrics;
use crate::token::Jwt;

const ALLOW_WEAK_SECRET: &str = "allow_weak_secret = true";
const NOT_WRITTEN: &str = "nothing was written; docs/tokens.md lists the settings for each kind of token";

pub struct Sample<'a> {
    pub token: &'a str,
    pub keys: KeySource<'a>,
    pub upstream: &'a str,
    pub path: &'a Path,
}

#[derive(Clone, Copy)]
pub enum KeySource<'a> {
    SecretVariable(&'a str),
    Discovery(&'a Url),
}

pub struct FittedConfig {
    pub text: String,
    /// The sample's user, as services will see it.
    pub subject: String,
}

/// The lines of the issuer's table. A line replaces an earlier one for the same setting.
struct IssuerLines(Vec<String>);

impl IssuerLines {
    fn set(&mut self, line: String) {
        let setting = |line: &str| line.split(' ').next().map(str::to_owned);
        match self.0.iter().position(|old| setting(old) == setting(&line)) {
            Some(index) => self.0[index] = line,
            None => self.0.push(line),
        }
    }
}

impl Sample<'_> {
    pub async fn fit_config(&self) -> Result<FittedConfig, Failure> {
        if self.token.is_empty() {
            return Err(Failure::new("there is no token", "give one with --token, or on standard input"));
        }
        let mut lines = IssuerLines(match self.keys {
            // The argument is not repeated, since it may be the secret by mistake.
            KeySource::SecretVariable(name) if std::env::var_os(name).is_none() => {
                return Err(Failure::new(
                    "--secret-env takes the name of a variable that is set",
                    "export the variable, and write its name with no $",
                ));
            }
            KeySource::SecretVariable(name) => {
                vec![format!("secret = {{ env = {} }}", quoted(name)), ALLOW_WEAK_SECRET.to_owned()]
            }
            KeySource::Discovery(url) => vec![format!("discovery_url = {}", quoted(url.as_str()))],
        });
        let (config, issuer) = self.load(&lines).await?;
        let diagnosis = diagnose(self.token, &[issuer], &config);
        for advice in diagnosis.advice {
            match advice.line.filter(|_| diagnosis.signature == Signature::Good) {
                Some(line) => lines.set(line),
                None => return Err(Failure::new(printable(&advice.cause), NOT_WRITTEN)),
            }
        }
        let jwt = Jwt::parse(self.token, config.limits.claim_depth)?;
        if let KeySource::SecretVariable(_) = self.keys {
            let other_algorithm = jwt.algorithm.filter(|algorithm| *algorithm != Algorithm::HS256);
            other_algorithm.into_iter().for_each(|algorithm| lines.set(format!("algorithms = [\"{algorithm:?}\"]")));
            jwt.claims.text("iss").into_iter().for_each(|iss| lines.set(format!("iss = {}", quoted(&iss))));
        }
        if let Some(audience) = audiences_of(&jwt.claims).iter().min_by_key(|audience| is_providers_own(audience)) {
            lines.set(format!("audience = {}", quoted(audience)));
        }

        let (config, issuer) = self.load(&lines).await?;
        if !matches!(issuer.verify(&jwt), Verdict::Signed(_)) {
            return Err(Failure::new("the token does not verify", NOT_WRITTEN));
        }
        if let Some(advice) = advice_on_claims(&issuer, &jwt.claims).first() {
            return Err(Failure::new(printable(&advice.cause), NOT_WRITTEN));
        }
        let accepted = check_claims(&jwt.claims, &issuer.config.trust, &config.tokens, clock::now());
        let subject = accepted.map_err(|refusal| Failure::new(refusal.description, NOT_WRITTEN))?.subject;
        match &issuer.config.secret {
            Some(secret) if secret.bytes().len() < 32 => complain(
                "warning: the secret is shorter than 32 bytes, so anyone with a token can try to guess it; \
                 change to a longer one",
            ),
            _ => lines.0.retain(|line| line != ALLOW_WEAK_SECRET),
        }
        Ok(FittedConfig { text: self.config_text(&lines), subject })
    }

    async fn load(&self, lines: &IssuerLines) -> Result<(Config, Arc<IssuerKeys>), Failure> {
        let config = Config::parse(Source::new(self.path.to_owned(), &self.config_text(lines)))?;
        let peers = Peers::new(&config, &Arc::new(Metrics::new()?), None)?;
        let issuer = peers.issuers.first().cloned().ok_or_else(|| Failure("the config has no issuer".to_owned()))?;
        let remedy = "check the URL, and that this machine can reach it";
        issuer.refresh().await.map_err(|cause| Failure::new(format!("cannot fetch the keys: {cause}"), remedy))?;
        Ok((config, issuer))
    }

    fn config_text(&self, lines: &IssuerLines) -> String {
        let (issuer, upstream, address) = (lines.0.join("\n"), quoted(self.upstream), self.upstream.escape_default());
        let renew = match self.keys {
            KeySource::SecretVariable(_) => "same-key",
            KeySource::Discovery(_) => "gateway",
        };
        format!(
            r#"[server]
listen = "127.0.0.1:8080"

[upstreams.app]
servers = [{upstream}]

[issuers.app]
{issuer}
adopt = "default"
# logins = "observed"    # set this once your login is listed below, so that no other token counts as a login
renew = "never"    # keep this if your app has a refresh endpoint; if not, fill in `recheck` and change it to "{renew}"

# Before each renewal, the gateway asks this endpoint of your app whether the user may stay.
# Without `unchanged`, it does not notice that a password was reset by link.
# [policies.default]
# recheck = {{ url = "http://{address}/me", claims = {{ role = "role" }}, unchanged = ["password_changed_at"] }}

# Your app's own endpoints. Until you list the login here, it needs a token like every other path.
# [[routes]]
# path = "/login"
# upstream = "app"
# auth = "none"
# observe = "login"    # and likewise a route each for "refresh" and "logout"
# token_fields = {{ access = "access_token", refresh = "refresh_token" }}    # where the response has them

# [[routes]]
# path = "/password"
# exact = true    # so that a success of /password/strength logs nobody out
# upstream = "app"
# observe = "logout-all"

# Everything else needs a token. Your service gets X-User-Id.
[[routes]]
path = "/"
upstream = "app"
"#
        )
    }
}

/// Keycloak and Auth0 put these in the tokens of every application.
fn is_providers_own(audience: &str) -> bool {
    audience == "account" || audience.ends_with("/userinfo")
}
