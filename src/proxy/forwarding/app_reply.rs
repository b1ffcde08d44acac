//! The app's reply on an observed route, and what it says.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::observed_message::read_reply;
use crate::api::Reply;
use crate::auth::Message;
use crate::config::{ClaimRules, Route};
use crate::issuer::BodyVerdict;
use crate::token::Claims;
use crate::upstream::BufferedReply;

pub enum AppReply {
    Whole(Reply),
    /// Over `limits.reply_size`, so it goes to the client as it arrives.
    Large(Box<BufferedReply>),
}

impl AppReply {
    /// The reply's content, if it reports success. A login may do that with a redirect. A form that changes a password
    /// redirects on failure too.
    pub fn success(&self, route: &Route, may_redirect: bool) -> Option<Message> {
        let (status, headers, body) = self.parts();
        if !(status.is_success() || (may_redirect && status.is_redirection())) {
            return None;
        }
        let message = read_reply(headers, body, &route.token_fields);
        // A reply that cannot be read counts as a success: that opens nothing, and ends what a success would end.
        (message.fault.is_some() || self.body_verdict(route) == BodyVerdict::Yes).then_some(message)
    }

    /// Whether the app says no to the request's credential, and not to its form or its timing.
    pub fn is_refusal(&self, route: &Route) -> bool {
        let status = self.parts().0;
        matches!(status.as_u16(), 400 | 401 | 403 | 410 | 419 | 422)
            || (status.is_success() && self.body_verdict(route) == BodyVerdict::No)
    }

    pub fn forbid_caching(&mut self) {
        let no_store = HeaderValue::from_static("no-store");
        match self {
            Self::Whole(reply) => drop(reply.headers_mut().insert(CACHE_CONTROL, no_store)),
            Self::Large(reply) => drop(reply.head.insert_header(CACHE_CONTROL, no_store)),
        }
    }

    fn body_verdict(&self, route: &Route) -> BodyVerdict {
        if route.expect.is_empty() {
            return BodyVerdict::Yes;
        }
        let body = self.parts().2.and_then(|body| Claims::parse(body, u8::MAX).ok());
        body.map_or(BodyVerdict::Outage, |body| BodyVerdict::of(&body, &route.expect, &ClaimRules::new()))
    }

    fn parts(&self) -> (StatusCode, &HeaderMap, Option<&[u8]>) {
        match self {
            Self::Whole(reply) => (reply.status(), reply.headers(), Some(reply.body())),
            Self::Large(reply) => (reply.head.status, &reply.head.headers, None),
        }
    }
}
