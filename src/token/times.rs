//! The claims that hold times, in seconds or in the milliseconds that some issuers count.

use super::claims::Claims;
use super::error::TokenError;
use crate::clock::Millis;
use crate::config::TimeUnit;

/// As seconds this is the year 5138; as milliseconds, 1973.
const MILLISECONDS_FROM: f64 = 1e11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub issued_at: Option<Millis>,
    pub not_before: Option<Millis>,
    pub expires_at: Option<Millis>,
}

impl Times {
    pub fn check_started(&self, now: Millis, leeway: Millis) -> Result<(), TokenError> {
        for (name, time) in [("nbf", self.not_before), ("iat", self.issued_at)] {
            if time.is_some_and(|time| time > now + leeway) {
                return Err(TokenError::Future(name));
            }
        }
        Ok(())
    }
}

impl Claims {
    /// A time that must count seconds, as RFC 7519 has it.
    pub fn time(&self, name: &'static str) -> Result<Option<Millis>, TokenError> {
        match self.unit_of(name) {
            Some(TimeUnit::Milliseconds) => Err(TokenError::Milliseconds(name)),
            _ => self.time_in_either_unit(name),
        }
    }

    /// For a token whose issuer may count milliseconds.
    pub fn time_in_either_unit(&self, name: &'static str) -> Result<Option<Millis>, TokenError> {
        let Some(raw) = self.get(name) else { return Ok(None) };
        match raw.parse::<f64>() {
            Ok(number) if (0.0..MILLISECONDS_FROM).contains(&number) => Ok(Some((number * 1000.0) as Millis)),
            Ok(number) if (MILLISECONDS_FROM..MILLISECONDS_FROM * 1000.0).contains(&number) => {
                Ok(Some(number as Millis))
            }
            _ => Err(TokenError::NotTime(name)),
        }
    }

    /// Told by the number's size.
    pub fn unit_of(&self, name: &str) -> Option<TimeUnit> {
        let number: f64 = self.get(name)?.parse().ok()?;
        Some(if number >= MILLISECONDS_FROM { TimeUnit::Milliseconds } else { TimeUnit::Seconds })
    }

    /// `unit` is that of `exp`. Libraries add an `iat` in seconds to tokens whose `exp` the app gave in milliseconds.
    pub fn times_in(&self, unit: TimeUnit) -> Result<Times, TokenError> {
        match unit {
            TimeUnit::Seconds => self.times(),
            TimeUnit::Milliseconds if self.unit_of("exp") == Some(TimeUnit::Seconds) => Err(TokenError::Unacceptable(
                "the claim `exp` counts seconds, but this issuer's time_unit is milliseconds",
            )),
            TimeUnit::Milliseconds => self.times_in_either_unit(),
        }
    }

    pub fn times_in_either_unit(&self) -> Result<Times, TokenError> {
        let time = |name| self.time_in_either_unit(name);
        Ok(Times { expires_at: time("exp")?, issued_at: time("iat")?, not_before: time("nbf")? })
    }

    pub fn times(&self) -> Result<Times, TokenError> {
        Ok(Times { expires_at: self.time("exp")?, issued_at: self.time("iat")?, not_before: self.time("nbf")? })
    }
}
