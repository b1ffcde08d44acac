//! Running a rule on a user's record, and telling the audit log and the metrics what it did.

use futures_util::future::join_all;

use super::labels::{RefreshKind, anomaly_label, ending_labels};
use super::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::session::{Activity, Anomaly, Change, Ending, Event, Record, Session};
use crate::store::{StoreError, StoreKey, Write};
use crate::telemetry::{AUDIT, note_for_trace, trace_id};

impl Auth {
    /// The rule may run several times. Only the run that was stored is reported.
    pub async fn change<T>(
        &self,
        subject: &str,
        kind: Write,
        via: Via,
        mut rule: impl FnMut(&mut Change<'_>) -> T,
    ) -> Result<(T, Vec<Event>), Refusal> {
        let key = StoreKey::user(subject);
        let fleet = match via {
            Via::Adoption | Via::Exchange | Via::Observed => self.node.fleet.load_anew_for(&key).await?,
            _ => self.node.fleet.load_for(&key).await?,
        };
        let unwritten = self.node.unwritten_activity.get(subject).unwrap_or_default();
        let (mut events, mut activity) = (Vec::new(), Activity::new());
        let apply = |record: &mut Record, now| {
            record.follow_policies(&self.config.policies);
            record.add_activity(&unwritten, &self.config.policies);
            let mut change = Change::begin(record, now);
            if self.config.observes_issuing {
                change.remember_endings_for(self.config.tokens.max_age.ms());
            }
            change.follow_fleet(&fleet);
            let outcome = rule(&mut change);
            events = change.finish();
            activity = record.activity();
            outcome
        };
        let stored = self.node.store.update(&key, kind, apply).await;
        // An unconfirmed revocation is answered with 503, and holds all the same unless the primary fails.
        if stored.is_ok() || (kind == Write::Revocation && matches!(stored, Err(StoreError::Unconfirmed(_)))) {
            events.iter().for_each(|event| self.report(subject, via, event));
            self.node.unwritten_activity.remove(subject);
        } else if !activity.is_empty() {
            self.node.unwritten_activity.insert(subject.to_owned(), activity);
        }
        Ok((stored?, events))
    }

    /// Writes the activity that the store refused while it was failing.
    pub async fn write_unwritten_activity(&self) {
        let subjects: Vec<String> = self.node.unwritten_activity.iter().take(256).map(|(subject, _)| subject).collect();
        join_all(subjects.iter().map(|subject| self.change(subject, Write::Note, Via::Client, |_| {}))).await;
    }

    /// A user's record from the store itself, with the deadlines that the config gives it now.
    pub async fn read_record(&self, subject: &str) -> Result<Record, Refusal> {
        let key = StoreKey::user(subject);
        let mut record: Record = self.node.store.read(&key).await?;
        record.follow_policies(&self.config.policies);
        record.add_activity(&self.node.unwritten_activity.get(subject).unwrap_or_default(), &self.config.policies);
        let fleet = self.node.fleet.load_for(&key).await?;
        Change::begin(&mut record, clock::now()).follow_fleet(&fleet);
        Ok(record)
    }

    /// Before a login, so that sessions which this node would refuse keep nobody out.
    pub fn set_aside_unusable(&self, change: &mut Change<'_>) {
        let now = change.now();
        change.set_aside(|session| {
            let Some(policy) = self.config.policies.get(&session.policy) else { return true };
            self.has_lost_issuer(session)
                || session.needed_key(policy, now).is_some_and(|key| self.known_key(key).is_none())
        });
    }

    pub fn has_lost_issuer(&self, session: &Session) -> bool {
        session.issuer.as_ref().is_some_and(|name| self.config.trust_named(name).is_none())
    }

    pub fn report(&self, subject: &str, via: Via, event: &Event) {
        let (metrics, via) = (&self.node.metrics, via.label());
        match event {
            Event::Opened { session, policy, device_type } => {
                metrics.sessions_opened.with_label_values(&[policy.as_str(), via]).inc();
                tracing::info!(target: AUDIT, event = "login", subject, %session, policy, device_type, via, trace_id = trace_id());
            }
            Event::Ended { session, policy, device_type, why } => {
                let (reason, event) = ending_labels(*why);
                self.node.active_sessions.forget(session);
                metrics.sessions_ended.with_label_values(&[reason]).inc();
                metrics.refresh_reuse.inc_by((*why == Ending::Reused).into());
                tracing::info!(target: AUDIT, event, subject, %session, policy, device_type, reason, via, trace_id = trace_id());
            }
            Event::Anomaly { session, kind } => {
                let label = anomaly_label(*kind);
                metrics.refresh_anomalies.with_label_values(&[label]).inc();
                // These two mean that someone else holds the token. The others come in floods, and are only counted.
                if matches!(kind, Anomaly::OtherDevice | Anomaly::OtherKey) {
                    tracing::info!(target: AUDIT, event = "refresh_anomaly", subject, %session, kind = label, trace_id = trace_id());
                }
            }
            Event::Rotated { .. } | Event::Recovered { .. } => {}
        }
    }

    pub fn report_refresh(&self, subject: &str, policy: &str, kind: RefreshKind, outcome: Result<&[Event], &Refusal>) {
        let metrics = &self.node.metrics;
        let mut label = outcome.map_or_else(|refusal| refusal.reason.label(), |_| "repeated");
        for event in outcome.unwrap_or_default() {
            match event {
                Event::Rotated { interval, .. } => {
                    label = "renewed";
                    metrics
                        .refresh_interval
                        .with_label_values(&[policy])
                        .observe(clock::duration(*interval).as_secs_f64());
                }
                Event::Recovered { .. } => {
                    label = "recovered";
                    metrics.refresh_recoveries.with_label_values(&[policy]).inc();
                }
                _ => {}
            }
        }
        if outcome.is_ok() {
            note_for_trace(|notes| notes.renewal = Some(kind.label()));
        }
        metrics.refreshes.with_label_values(&[policy, kind.label(), label]).inc();
        if matches!(label, "renewed" | "recovered" | "rate_limited") {
            self.node.refreshers.count(subject, clock::now());
        }
    }
}
