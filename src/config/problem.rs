//! What is wrong with a file, where, and what to do about it.

use std::fmt;
use std::path::PathBuf;

/// The path of keys that leads to a setting. Array positions are their decimal index.
#[derive(Clone, Debug, Default)]
pub struct At(pub(super) Vec<String>);

impl At {
    pub fn of<'a>(keys: impl IntoIterator<Item = &'a str>) -> Self {
        Self(keys.into_iter().map(str::to_owned).collect())
    }

    pub fn key(&self, key: impl ToString) -> Self {
        let mut keys = self.0.clone();
        keys.push(key.to_string());
        Self(keys)
    }

    pub fn problem(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem { at: self.clone(), cause: cause.into(), remedy: remedy.into() }
    }

    pub(super) fn require(&self, holds: bool, cause: &str, remedy: &str) -> Result<(), Problem> {
        if holds { Ok(()) } else { Err(self.problem(cause, remedy)) }
    }

    pub(super) fn require_positive(&self, value: i64) -> Result<(), Problem> {
        self.require(value > 0, "this must be more than zero", "raise it, or remove the line to get the default")
    }

    /// Checks a reference to a named table, such as a policy or an upstream.
    pub(super) fn require_known<'a>(
        &self,
        table: &str,
        name: &str,
        known: impl Iterator<Item = &'a String>,
    ) -> Result<(), Problem> {
        let known: Vec<&str> = known.map(String::as_str).collect();
        if known.contains(&name) {
            return Ok(());
        }
        let remedy = match nearest(name, &known) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("add a [{table}.{name}] table"),
        };
        Err(self.problem(format!("there is no [{table}.{name}]"), remedy))
    }
}

/// A fault in a setting, not yet tied to a line.
#[derive(Debug)]
pub struct Problem {
    pub(super) at: At,
    pub(super) cause: String,
    pub(super) remedy: String,
}

/// A fault as the operator reads it. It never quotes the line, which may hold a secret.
#[derive(Clone, Debug, thiserror::Error)]
pub struct ConfigError {
    pub(super) file: PathBuf,
    pub(super) line: Option<usize>,
    pub(super) cause: String,
    /// Empty if the cause names it.
    pub(super) remedy: String,
    /// The file's further faults.
    pub(super) others: Vec<ConfigError>,
}

impl ConfigError {
    /// All of `faults` as one error, in the order of their lines. `Ok` if there are none.
    pub(super) fn of_all(mut faults: Vec<Self>) -> Result<(), Self> {
        faults.sort_by_key(|fault| fault.line.unwrap_or(usize::MAX));
        let mut faults = faults.into_iter();
        match faults.next() {
            Some(first) => Err(Self { others: faults.collect(), ..first }),
            None => Ok(()),
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        // `{:#}` keeps it on one line, for logs.
        let gap = if f.alternate() { "; " } else { "\n  " };
        write!(f, ": {}", self.cause)?;
        if !self.remedy.is_empty() {
            write!(f, "{gap}help: {}", self.remedy)?;
        }
        for other in &self.others {
            if f.alternate() { write!(f, "; {other:#}")? } else { write!(f, "\nerror: {other}")? }
        }
        Ok(())
    }
}

pub(super) fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = word.to_lowercase();
    known
        .iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), *candidate))
        .filter(|(likeness, _)| *likeness > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
