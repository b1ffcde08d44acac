//! Sending and redeeming a one-time step-up code.

use super::change::Change;
use super::codes::{Code, CodeLimits};
use super::denial::Denial;
use crate::token::Id;

impl Change<'_> {
    /// A new code voids the one before it.
    pub fn start_code(&mut self, code: Code, limits: CodeLimits) -> Result<(), Denial> {
        let codes = &mut self.record.codes;
        codes.check_guesses(limits, self.now)?;
        if let Some(until) = codes.sends.full_until(limits.sends, self.now) {
            return Err(Denial::TooOften { limit: "step_up.max_sends", until });
        }
        codes.sends.add(limits.window, self.now);
        codes.pending = Some(code);
        Ok(())
    }

    pub fn redeem_code(
        &mut self,
        session: Id,
        limits: CodeLimits,
        matches: impl Fn(&Code) -> bool,
    ) -> Result<(), Denial> {
        let codes = &mut self.record.codes;
        codes.check_guesses(limits, self.now)?;
        if codes.pending.take_if(|code| code.session == session && matches(code)).is_some() {
            return Ok(());
        }
        codes.guesses.add(limits.window, self.now);
        if codes.check_guesses(limits, self.now).is_err() {
            codes.pending = None;
        }
        Err(Denial::WrongCode)
    }
}
