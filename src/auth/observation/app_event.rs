//! Something that the app has done, and that the sessions must follow.

use std::sync::Arc;

use super::message::{Field, JWT_START, Message};
use super::observed::Observed;
use super::sent_refresh::SentRefresh;
use crate::auth::checking::verified::Verified;

pub enum AppEvent {
    Login {
        call: Observed,
        sent: SentRefresh,
        reply: Message,
    },
    Refresh {
        call: Observed,
        sent: SentRefresh,
        reply: Message,
    },
    RefusedRefresh {
        call: Observed,
        sent: SentRefresh,
    },
    Logout {
        call: Observed,
    },
    /// A password change, or another success that ends several sessions.
    WideLogout {
        call: Observed,
        reply: Message,
    },
    /// A new token in an ordinary reply.
    Reissue {
        caller: Arc<Verified>,
        token: Arc<Verified>,
        text: String,
    },
}

impl AppEvent {
    pub fn call(&self) -> Option<&Observed> {
        match self {
            Self::Login { call, .. }
            | Self::Refresh { call, .. }
            | Self::RefusedRefresh { call, .. }
            | Self::Logout { call }
            | Self::WideLogout { call, .. } => Some(call),
            Self::Reissue { .. } => None,
        }
    }

    /// Whether the app gave out `text` in this event.
    pub fn has_issued(&self, text: &str) -> bool {
        match self {
            Self::Reissue { text: issued, .. } => issued == text,
            _ => {
                let is_token =
                    |field: &Field| field.name.is_access || field.name.is_refresh || text.starts_with(JWT_START);
                self.reply()
                    .is_some_and(|reply| reply.fields.iter().any(|field| field.value == text && is_token(field)))
            }
        }
    }

    /// Roughly the memory in use. What was sent stands in `sent` a second time.
    pub fn weight(&self) -> usize {
        let reissued = if let Self::Reissue { text, .. } = self { 2 * text.len() } else { 0 };
        1024 + reissued
            + self.call().map_or(0, |call| 2 * call.request.weight())
            + self.reply().map_or(0, Message::weight)
    }

    fn reply(&self) -> Option<&Message> {
        match self {
            Self::Login { reply, .. } | Self::Refresh { reply, .. } | Self::WideLogout { reply, .. } => Some(reply),
            Self::RefusedRefresh { .. } | Self::Logout { .. } | Self::Reissue { .. } => None,
        }
    }
}
