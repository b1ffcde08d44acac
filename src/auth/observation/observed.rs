//! One call on an observed route, and the account of how it went.

use std::sync::Arc;

use super::message::Message;
use crate::auth::checking::client::Client;
use crate::auth::checking::verified::Verified;
use crate::config::{Observe, Route};
use crate::telemetry::Metrics;

pub struct Observed<'a> {
    pub route: &'a Route,
    pub kind: Observe,
    pub request: &'a Message,
    pub client: Client<'a>,
    /// The token that the route has accepted, if it checks one.
    pub caller: Option<&'a Arc<Verified>>,
    pub request_id: &'a str,
    /// A GET that finds no token is most likely for the page with the form.
    pub is_page: bool,
}

impl Observed<'_> {
    pub fn count(&self, metrics: &Metrics, outcome: &str) {
        metrics.observations.with_label_values(&[self.kind.label(), outcome]).inc();
    }

    /// The gateway learned nothing from a call that it should have learned from.
    pub fn report_miss(&self, metrics: &Metrics, cause: &str) {
        if !self.is_page {
            self.count(metrics, "missed");
            let (route, request_id) = (self.route.name.as_str(), self.request_id);
            tracing::warn!(
                route,
                observe = self.kind.label(),
                request_id,
                cause,
                "a request on an observed route did not change any session"
            );
        }
    }
}
