//! What a record holds of one-time step-up codes. The limits are the user's, so more sessions or nodes buy no more guesses.

use serde::{Deserialize, Serialize};

use super::denial::Denial;
use super::window::Window;
use crate::clock::Millis;
use crate::token::Id;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Codes {
    pub pending: Option<Code>,
    pub sends: Window,
    pub guesses: Window,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Code {
    pub session: Id,
    /// A keyed hash: a plain one of six digits would give them away.
    pub hash: Id,
    pub key: String,
    pub expires_at: Millis,
}

#[derive(Clone, Copy)]
pub struct CodeLimits {
    pub sends: u32,
    pub guesses: u32,
    pub window: Millis,
}

impl Codes {
    pub fn settle(&mut self, now: Millis) {
        self.pending.take_if(|code| now >= code.expires_at);
        if now >= self.expires_at() {
            self.sends = Window::default();
            self.guesses = Window::default();
        }
    }

    pub fn expires_at(&self) -> Millis {
        self.pending.as_ref().map_or(0, |code| code.expires_at).max(self.sends.until).max(self.guesses.until)
    }

    pub fn check_guesses(&self, limits: CodeLimits, now: Millis) -> Result<(), Denial> {
        match self.guesses.full_until(limits.guesses, now) {
            Some(until) => Err(Denial::TooOften { limit: "step_up.max_guesses", until }),
            None => Ok(()),
        }
    }
}
