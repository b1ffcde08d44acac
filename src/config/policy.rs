//! `[policies.*]`: how a session is renewed, how long it lasts and how many a user may have.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::checker::Checker;
use super::devices::{DeviceLimits, OTHER_DEVICE, detect_device_type};
use super::limits::Limits;
use super::problem::{At, Problem};
use super::recheck::Recheck;
use super::tokens::Tokens;
use super::units::Span;
use crate::clock::{MINUTE, Millis, SECOND, duration, whole_second};

pub const DEFAULT_POLICY: &str = "default";

pub type Policies = BTreeMap<String, Arc<Policy>>;

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    pub scheme: Scheme,
    pub access_ttl: Span,
    pub refresh_ttl: Span,
    allow_long_lifetimes: bool,
    pub max_lifetime: Span,
    idle_timeout: Option<Span>,
    pub renew_before: Span,
    pub renew_ratio: f64,
    pub keep_client_token: bool,
    pub grace: Span,
    pub max_recoveries: u32,
    max_refreshes: Option<u32>,
    pub max_refreshes_per_minute: u32,
    device_types: Vec<String>,
    device_aliases: BTreeMap<String, String>,
    detect_device_type: bool,
    pub sessions_per_device_type: DeviceLimits,
    pub on_conflict: OnConflict,
    pub transport: Transport,
    pub dpop: Dpop,
    pub recheck: Option<Recheck>,
    pub device_bound: bool,
    #[serde(skip)]
    pub name: String,
    /// Copied from `tokens.leeway`, so that a policy is all that the session rules need.
    #[serde(skip)]
    pub leeway: Millis,
    /// Copied from `limits.sessions_per_user`.
    #[serde(skip)]
    pub sessions_per_user: usize,
    /// When this node read the policy. Sessions may have been written under other lifetimes until then.
    #[serde(skip)]
    pub loaded_at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    Single,
    SingleBlacklist,
    Dual,
    DualBound,
    Sliding,
}

impl Scheme {
    pub fn has_refresh_token(self) -> bool {
        matches!(self, Self::Dual | Self::DualBound)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum OnConflict {
    Replace,
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Header,
    Cookie,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Dpop {
    Off,
    Refresh,
    Required,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            scheme: Scheme::Sliding,
            access_ttl: Span::minutes(30),
            refresh_ttl: Span::days(7),
            allow_long_lifetimes: false,
            max_lifetime: Span::days(7),
            idle_timeout: None,
            renew_before: Span::minutes(5),
            renew_ratio: 0.3,
            keep_client_token: false,
            grace: Span::seconds(30),
            max_recoveries: 3,
            max_refreshes: None,
            max_refreshes_per_minute: 10,
            device_types: ["web", "mobile", "tablet", "desktop"].map(str::to_owned).into(),
            device_aliases: BTreeMap::new(),
            detect_device_type: false,
            sessions_per_device_type: DeviceLimits::default(),
            on_conflict: OnConflict::Replace,
            transport: Transport::Header,
            dpop: Dpop::Off,
            recheck: None,
            device_bound: false,
            name: String::new(),
            leeway: 0,
            sessions_per_user: 0,
            loaded_at: 0,
        }
    }
}

impl Policy {
    pub fn idle_timeout(&self) -> Millis {
        match self.scheme {
            Scheme::Sliding => self.idle_timeout.unwrap_or(Span::minutes(120)).ms(),
            Scheme::Dual | Scheme::DualBound => self.idle_timeout.unwrap_or(self.refresh_ttl).ms(),
            // Nothing renews an expired token here, so the session is over when its token is.
            Scheme::Single | Scheme::SingleBlacklist => self.access_ttl.ms() + self.leeway,
        }
    }

    /// Unless it is set, it leaves room for twice the renewals of a session that is in use all its life.
    pub fn max_refreshes(&self) -> u32 {
        self.max_refreshes.unwrap_or_else(|| self.renewals_in_a_lifetime().saturating_mul(2).max(1000))
    }

    fn renewals_in_a_lifetime(&self) -> u32 {
        u32::try_from(self.max_lifetime.ms() / self.renewal_interval()).unwrap_or(u32::MAX)
    }

    /// How often the token of a session in steady use is renewed.
    fn renewal_interval(&self) -> Millis {
        (self.access_ttl.ms() - self.renewal_window(self.access_ttl.ms())).max(1)
    }

    /// The double threshold: the last `renew_ratio` of a token's life, and at most `renew_before`.
    pub fn renewal_window(&self, lifetime: Millis) -> Millis {
        self.renew_before.ms().min((lifetime as f64 * self.renew_ratio) as Millis)
    }

    /// A token with less than this left may have expired by the time that the upstream looks at it.
    pub fn time_to_upstream(&self) -> Millis {
        SECOND.min(self.renewal_window(self.access_ttl.ms()) / 2)
    }

    /// The type that a login counts under. All unlisted types are `other`, so inventing one gives no extra session.
    pub fn device_type(&self, named: Option<&str>, user_agent: Option<&str>) -> &str {
        let detected = || user_agent.filter(|_| self.detect_device_type).and_then(detect_device_type);
        let Some(name) = named.map(str::trim).or_else(detected) else { return OTHER_DEVICE };
        let alias = self.device_aliases.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(name));
        let name = alias.map_or(name, |(_, device_type)| device_type);
        self.device_types.iter().find(|known| known.eq_ignore_ascii_case(name)).map_or(OTHER_DEVICE, String::as_str)
    }

    /// For a sign-in. A browser cannot name its type, so it is `web` unless something else tells.
    pub fn browser_device_type(&self, claimed: Option<&str>, user_agent: Option<&str>) -> &str {
        match self.device_type(claimed, user_agent) {
            OTHER_DEVICE if claimed.is_none() => self.device_type(Some("web"), None),
            known => known,
        }
    }

    pub(super) fn check(
        &mut self,
        checker: &mut Checker,
        name: &str,
        tokens: &Tokens,
        limits: &Limits,
    ) -> Result<(), Problem> {
        let at = At::of(["policies", name]);
        self.name = name.to_owned();
        self.leeway = tokens.leeway.ms();
        self.loaded_at = crate::clock::now();
        self.sessions_per_user = limits.sessions_per_user.into();

        let word_rule = "use up to 64 ASCII letters, digits, `-`, `_` and `.`";
        at.require(is_word(name), "this name cannot be used in tokens and metrics", word_rule)?;
        at.key("device_types").require(
            self.device_types.iter().all(|name| is_word(name)),
            "a device type has characters that cannot be used in a header",
            word_rule,
        )?;
        self.check_lifetimes(&at)?;
        self.check_devices(&at)?;
        if let Some(recheck) = &mut self.recheck {
            at.key("recheck").require(
                self.scheme != Scheme::Single,
                "the `single` scheme stores no session, so `recheck` cannot work with it",
                "use `single-blacklist`, or remove the line",
            )?;
            recheck.check(checker, &at.key("recheck"))?;
        }
        at.key("max_refreshes_per_minute").require_positive(self.max_refreshes_per_minute.into())?;
        at.key("renew_ratio").require(
            self.renew_ratio > 0.0 && self.renew_ratio < 1.0,
            "this must be above 0 and below 1",
            "0.3 renews in the last 30% of a token's life",
        )?;
        at.key("keep_client_token").require(
            !self.keep_client_token || self.scheme == Scheme::Sliding,
            "only the sliding scheme can keep the client's token",
            "set scheme = \"sliding\", or remove the line",
        )?;
        at.key("dpop").require(
            self.dpop != Dpop::Refresh || self.scheme.has_refresh_token(),
            "this scheme has no refresh token to bind",
            "use dpop = \"required\", or a dual scheme",
        )?;
        at.key("dpop").require(
            self.dpop != Dpop::Required || self.transport == Transport::Header,
            "a DPoP proof must contain the access token's hash, but scripts cannot read the token from an HttpOnly \
             cookie",
            "use transport = \"header\", or dpop = \"refresh\"",
        )?;

        self.check_device_bound(checker, &at)?;

        if self.scheme == Scheme::Single {
            checker.warnings.push(at.key("scheme").problem(
                "tokens of the `single` scheme cannot be revoked, and no device policy applies to them",
                "use `single-blacklist` if logout must end a token",
            ));
        } else if !self.keep_client_token && self.access_ttl.ms() * Millis::from(self.max_refreshes_per_minute) < MINUTE
        {
            checker.warnings.push(at.key("access_ttl").problem(
                "tokens expire faster than max_refreshes_per_minute allows clients to renew them",
                "raise access_ttl or max_refreshes_per_minute",
            ));
        }
        if self.scheme != Scheme::Single
            && !self.keep_client_token
            && self.max_refreshes() < self.renewals_in_a_lifetime()
        {
            let lasts = whole_second(self.renewal_interval() * Millis::from(self.max_refreshes()));
            checker.warnings.push(at.key("max_refreshes").problem(
                format!(
                    "a session in steady use reaches max_refreshes after {}, before its max_lifetime",
                    humantime::format_duration(duration(lasts))
                ),
                "remove the line, or shorten max_lifetime",
            ));
        }
        Ok(())
    }

    fn check_device_bound(&self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        if !self.device_bound {
            return Ok(());
        }
        at.key("device_bound").require(
            self.scheme != Scheme::Single,
            "the `single` scheme stores no session, so it cannot store a device's key",
            "use another scheme, or remove the line",
        )?;
        if self.access_ttl.ms() < 5 * MINUTE {
            checker.warnings.push(at.key("access_ttl").problem(
                "this lifetime is too short for a device-bound cookie, because Chrome signs only a few proofs in ten \
                 minutes",
                "make it at least \"5m\"",
            ));
        }
        Ok(())
    }

    fn check_devices(&self, at: &At) -> Result<(), Problem> {
        let limits = &self.sessions_per_device_type;
        at.key("sessions_per_device_type").require_positive(i64::try_from(limits.lowest()).unwrap_or(i64::MAX))?;
        let limited = limits.by_type.keys().map(|name| ("sessions_per_device_type", name));
        let aliased = self.device_aliases.values().map(|name| ("device_aliases", name));
        for (key, name) in limited.chain(aliased) {
            at.key(key).require(
                name == OTHER_DEVICE || self.device_types.contains(name),
                &format!("`{name}` is not a device type of this policy"),
                &format!("add it to device_types, or use one of: {}, {OTHER_DEVICE}", self.device_types.join(", ")),
            )?;
        }
        Ok(())
    }

    fn check_lifetimes(&self, at: &At) -> Result<(), Problem> {
        let lifetimes = [
            ("access_ttl", Some(self.access_ttl)),
            ("refresh_ttl", Some(self.refresh_ttl)),
            ("max_lifetime", Some(self.max_lifetime)),
            ("idle_timeout", self.idle_timeout),
        ];
        for (key, span) in lifetimes {
            let long_enough = span.is_none_or(|span| span.whole_seconds() >= 1);
            at.key(key).require(
                long_enough,
                "token timestamps are in whole seconds, so this is too short",
                "make it at least \"1s\"",
            )?;
        }
        let caps = [
            ("access_ttl", self.access_ttl, Span::minutes(30), "30 minutes"),
            ("refresh_ttl", self.refresh_ttl, Span::days(7), "7 days"),
        ];
        for (key, span, cap, words) in caps {
            at.key(key).require(
                span.ms() <= cap.ms() || self.allow_long_lifetimes,
                &format!("a stolen token would stay valid for more than {words}"),
                "shorten it, or set allow_long_lifetimes = true in this policy",
            )?;
        }
        Ok(())
    }
}

fn is_word(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}
