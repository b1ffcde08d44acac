//! One call on an observed route, and the account of how it went.

use std::sync::Arc;

use super::message::Message;
use crate::auth::checking::client::Client;
use crate::auth::checking::verified::Verified;
use crate::config::Observe;
use crate::telemetry::Metrics;
use crate::token::Id;

/// It owns all that it has, since it waits in the backlog if the store fails.
pub struct Observed {
    pub route: String,
    pub kind: Observe,
    pub request: Message,
    pub device: Option<Id>,
    pub device_type: Option<String>,
    pub user_agent: Option<String>,
    /// The token that the route has accepted, if it requires one.
    pub caller: Option<Arc<Verified>>,
    pub request_id: String,
    /// A GET that finds no token is most likely for the page with the form.
    pub is_page: bool,
}

impl Observed {
    pub fn client(&self) -> Client<'_> {
        let (device_type, user_agent) = (self.device_type.as_deref(), self.user_agent.as_deref());
        Client { device: self.device, device_type, user_agent, ..Client::default() }
    }

    pub fn count(&self, metrics: &Metrics, outcome: &str) {
        metrics.observations.with_label_values(&[self.kind.label(), outcome]).inc();
    }

    /// The gateway learned nothing from a call that it should have learned from.
    pub fn report_miss(&self, metrics: &Metrics, cause: &str) {
        if !self.is_page {
            self.count(metrics, "missed");
            let (route, request_id) = (self.route.as_str(), self.request_id.as_str());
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
