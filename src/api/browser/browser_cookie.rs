//! The one cookie that ties sign-ins to the browser which began them. It also counts the sign-ins that led nowhere.

use crate::api::cookies::{LONGEST_COOKIE_AGE, append_cookie, cookie_line, cookie_values};
use crate::api::incoming::Incoming;
use crate::api::reply::Reply;
use crate::clock::{self, Millis, SECOND};
use crate::token::Id;

/// A browser that needs to sign in again this soon after a sign-in is going round in a loop.
const LOOP_WINDOW: Millis = 5 * SECOND;

#[derive(Clone, Copy)]
pub struct BrowserCookie {
    pub id: Id,
    /// The number of sign-ins in a row, and when the last of them ended.
    last: Option<(u8, Millis)>,
}

impl BrowserCookie {
    pub fn new(id: Id) -> Self {
        Self { id, last: None }
    }

    pub fn read(incoming: &Incoming<'_>) -> Option<Self> {
        let value = cookie_values(incoming.headers, &incoming.auth.config.cookies.as_ref()?.sign_in_name).next()?;
        let mut parts = value.split('.');
        let id = parts.next()?.parse().ok()?;
        let count = parts.next().and_then(|count| count.parse().ok());
        Some(Self { id, last: count.zip(parts.next().and_then(|time| time.parse().ok())) })
    }

    pub fn after_sign_in(id: Id, earlier_attempts: u8) -> Self {
        Self { id, last: Some((earlier_attempts.saturating_add(1), clock::now())) }
    }

    pub fn recent_sign_ins(&self) -> u8 {
        self.last.filter(|(_, at)| *at > clock::now() - LOOP_WINDOW).map_or(0, |(count, _)| count)
    }

    /// Always `Lax`, since it must come along when the provider sends the browser back.
    pub fn set_on(&self, reply: &mut Reply, incoming: &Incoming<'_>) {
        let Some(cookies) = &incoming.auth.config.cookies else { return };
        let count = self.last.map(|(count, at)| format!(".{count}.{at}")).unwrap_or_default();
        let value = format!("{}{count}", self.id);
        let line = cookie_line(&cookies.sign_in_name, &value, "/", LONGEST_COOKIE_AGE, cookies.secure, "Lax");
        append_cookie(reply.headers_mut(), &line);
    }
}
