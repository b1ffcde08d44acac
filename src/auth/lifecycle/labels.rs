//! The labels of session events in metrics and in the audit log.

use crate::config::Config;
use crate::session::{Anomaly, Ending};
use crate::telemetry::Metrics;

#[derive(Clone, Copy)]
pub enum RefreshKind {
    Inline,
    Explicit,
}

impl RefreshKind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Inline => "inline",
            Self::Explicit => "explicit",
        }
    }
}

/// Series that start at zero, so that their first increase shows in a rate.
pub fn declare_series(config: &Config, metrics: &Metrics) {
    for policy in config.policies.keys() {
        metrics.refresh_interval.with_label_values(&[policy]);
        metrics.refresh_recoveries.with_label_values(&[policy]);
        for kind in [RefreshKind::Inline, RefreshKind::Explicit] {
            metrics.refreshes.with_label_values(&[policy, kind.label(), "renewed"]);
        }
    }
    for kind in [Anomaly::Early, Anomaly::TooOften, Anomaly::OtherDevice, Anomaly::OtherKey] {
        metrics.refresh_anomalies.with_label_values(&[anomaly_label(kind)]);
    }
    for why in
        [Ending::Expired, Ending::Logout, Ending::Revoked, Ending::Replaced, Ending::Reused, Ending::RefreshLimit]
    {
        metrics.sessions_ended.with_label_values(&[ending_labels(why).0]);
    }
}

/// The metric's `reason`, and the audit event.
pub fn ending_labels(why: Ending) -> (&'static str, &'static str) {
    match why {
        Ending::Expired => ("expired", "expiry"),
        Ending::RefreshLimit => ("refresh_limit", "expiry"),
        Ending::Logout => ("logout", "revocation"),
        Ending::Revoked | Ending::TokenRevoked => ("revoked", "revocation"),
        Ending::Replaced | Ending::Superseded => ("replaced", "replacement"),
        Ending::Reused => ("refresh_reused", "reuse"),
    }
}

pub fn anomaly_label(kind: Anomaly) -> &'static str {
    match kind {
        Anomaly::Early => "early",
        Anomaly::TooOften => "too_often",
        Anomaly::OtherDevice => "other_device",
        Anomaly::OtherKey => "other_key",
    }
}
