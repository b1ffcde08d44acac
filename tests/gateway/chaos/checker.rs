//! Reads a history, and sorts each wrong answer by the fault that explains it, if one does.

use std::collections::HashMap;

use super::device::ADOPTED;
use super::history::{History, Kind, Loss, Operation, Outcome};

/// `store.max_staleness`.
const BOUND: f64 = 1000.0;
/// `access_ttl` and `tokens.leeway`.
const RECHECK_BOUND: f64 = 4000.0;
/// A token's `iat` counts whole seconds.
const SECOND: f64 = 1000.0;

#[derive(Debug, Default)]
pub struct Findings {
    pub unexplained: Violations,
    pub lost_writes: Violations,
    pub data_loss: Violations,
    /// The unexplained answers themselves, each with what is wrong about it.
    pub open_cases: Vec<(&'static str, Operation)>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Violations {
    pub false_logouts: usize,
    pub late_acceptances: usize,
    pub forks: usize,
    pub device_limits_exceeded: usize,
}

#[derive(Clone, Copy)]
enum Cause {
    LostWrite,
    DataLoss,
}

impl Findings {
    fn under(&mut self, cause: Option<Cause>, what: &'static str, operation: &Operation) -> &mut Violations {
        match cause {
            Some(Cause::LostWrite) => &mut self.lost_writes,
            Some(Cause::DataLoss) => &mut self.data_loss,
            None => {
                self.open_cases.push((what, operation.clone()));
                &mut self.unexplained
            }
        }
    }
}

impl History {
    pub fn check(&self) -> Findings {
        let (mut findings, mut places) = (Findings::default(), HashMap::<&str, Vec<&Operation>>::new());
        for operation in &self.operations {
            places.entry(&operation.place).or_default().push(operation);
            if matches!(operation.kind, Kind::Count(2..)) {
                findings.under(None, "two sessions listed", operation).device_limits_exceeded += 1;
            }
        }
        for operations in places.values() {
            self.check_place(operations, &mut findings);
        }
        findings
    }

    pub fn lost_writes(&self) -> usize {
        self.operations.iter().filter(|operation| self.is_lost(operation)).count()
    }

    fn check_place(&self, operations: &[&Operation], findings: &mut Findings) {
        let of_kind = |kind| operations.iter().copied().filter(|operation| operation.kind == kind).collect::<Vec<_>>();
        let (mut logins, logouts, withdrawals) =
            (of_kind(Kind::Login), of_kind(Kind::Logout), of_kind(Kind::Withdrawal));
        logins.retain(|login| !matches!(login.outcome, Outcome::Refused(_)));
        for login in of_kind(Kind::Login) {
            self.check_login(login, &logins, findings);
        }
        let uses = operations
            .iter()
            .filter(|operation| !matches!(operation.kind, Kind::Login | Kind::Count(_) | Kind::Withdrawal));
        let (mut last_accepted, mut successors) = (HashMap::<&str, f64>::new(), HashMap::new());
        for used in uses.clone().filter(|used| used.outcome == Outcome::Accepted) {
            let last = last_accepted.entry(&used.session).or_default();
            *last = last.max(used.start);
        }

        for used in uses {
            let login = logins.iter().find(|login| login.session == used.session).unwrap();
            let withdrawal = withdrawals.iter().find(|withdrawal| withdrawal.session == used.session);
            let own_logouts =
                logouts.iter().filter(|logout| logout.session == used.session && !std::ptr::eq(**logout, *used));
            let mut rivals = logins.iter().filter(|rival| rival.session != used.session && rival.end >= login.start);
            if used.rotation.as_ref().is_some_and(|(parent, child)| *successors.entry(parent).or_insert(child) != child)
            {
                // Only an issuer's token can open a second session, with other successors.
                let cause = self.all_lost(&[login]).filter(|_| used.scheme == ADOPTED);
                findings.under(cause, "fork", used).forks += 1;
            }
            match &used.outcome {
                Outcome::Refused(reason) if used.kind != Kind::Probe => {
                    let is_right = match reason.as_str() {
                        "session_revoked" => own_logouts.chain(withdrawal).any(|ending| ending.start <= used.end),
                        "session_replaced" => rivals.any(|rival| rival.start <= used.end),
                        _ => false,
                    };
                    if !is_right {
                        let is_by_loss = self.losses.iter().any(|loss| loss.explains(reason, login, used, operations));
                        let cause = is_by_loss.then_some(Cause::DataLoss).or_else(|| self.all_lost(&[login]));
                        findings.under(cause, "false logout", used).false_logouts += 1;
                    }
                }
                Outcome::Accepted => {
                    // The node that took a revocation refuses at once.
                    let is_before = |write: &&&Operation| {
                        write.outcome == Outcome::Accepted
                            && used.start > write.end + if write.node == used.node { 0.0 } else { BOUND }
                    };
                    // Of two logins at once either may win, but not both.
                    let has_won = |rival: &&&Operation| {
                        rival.start > login.end
                            || last_accepted.get(&*rival.session).is_some_and(|last| *last > login.end + BOUND)
                    };
                    let revoking: Vec<_> = own_logouts.filter(is_before).copied().collect();
                    let replacing: Vec<_> = rivals.filter(is_before).filter(has_won).copied().collect();
                    let took_it = |loss: &Loss| {
                        loss.users.contains(used.user()) && login.end < loss.start && used.start > loss.end + BOUND
                    };
                    // An issuer's token needs no session to be logged out, and gains nothing by that.
                    let needs_session = used.kind != Kind::Logout || used.scheme != ADOPTED;
                    if needs_session && self.losses.iter().any(took_it) {
                        findings.under(None, "accepted after a loss of data", used).late_acceptances += 1;
                    } else if withdrawal.is_some_and(|withdrawal| used.start > withdrawal.end + RECHECK_BOUND) {
                        findings.under(None, "accepted after a withdrawal", used).late_acceptances += 1;
                    } else if !revoking.is_empty() {
                        findings.under(self.all_lost(&revoking), "late acceptance", used).late_acceptances += 1;
                    } else if !replacing.is_empty() {
                        let cause = self.all_lost(&replacing).or(self.all_lost(&[login]));
                        findings.under(cause, "two sessions in one place", used).device_limits_exceeded += 1;
                    }
                }
                _ => {}
            }
        }
    }

    /// Only an issuer's token can be refused: for a later login that overtook it, or for being as old as a loss.
    fn check_login(&self, login: &Operation, rivals: &[&Operation], findings: &mut Findings) {
        let Outcome::Refused(reason) = &login.outcome else { return };
        let is_overtaken = rivals.iter().any(|rival| rival.end >= login.start && rival.start <= login.end);
        if login.scheme == ADOPTED && reason == "session_replaced" && is_overtaken {
            return;
        }
        let cause = self.losses.iter().any(|loss| loss.refused(login)).then_some(Cause::DataLoss);
        findings.under(cause, "refused login", login).false_logouts += 1;
    }

    fn all_lost(&self, writes: &[&Operation]) -> Option<Cause> {
        writes.iter().all(|write| self.is_lost(write)).then_some(Cause::LostWrite)
    }

    /// Acknowledged during a failover, and missing from the new primary afterwards. Being near one excuses nothing.
    fn is_lost(&self, write: &Operation) -> bool {
        let mut during = self.failovers.iter().filter(|failover| (failover.start..=failover.end).contains(&write.end));
        let is_its_session = |id: &String| *self.readopted.get(id).unwrap_or(id) == write.session;
        write.outcome == Outcome::Accepted
            && during.any(|failover| match write.kind {
                Kind::Login => !failover.known.contains(&write.session),
                Kind::Logout => !failover.logged_out.iter().any(is_its_session),
                _ => false,
            })
    }
}

impl Loss {
    /// Whether this is why `used`, of the session that `login` opened, was refused.
    fn explains(&self, reason: &str, login: &Operation, used: &Operation, in_place: &[&Operation]) -> bool {
        let took_session = self.users.contains(used.user()) && login.start <= self.end;
        // An adoption can replace a session, and then be lost before its own request is answered.
        let is_lost_rival = |rival: &&Operation| {
            let is_in_time = rival.end >= login.start && rival.start <= used.end.min(self.end);
            rival.kind == Kind::Login && self.refused(rival) && is_in_time
        };
        match reason {
            "session_expired" => took_session && self.start <= used.end,
            "session_replaced" => took_session && in_place.iter().any(is_lost_rival),
            // A node may sign with a lost key for as long as it trusts what it has read.
            "token_invalid" => self.took_keys && login.start <= self.end + BOUND && self.start <= used.end,
            _ => false,
        }
    }

    /// Whether the login brought an issuer's token that was refused for being as old as this loss.
    fn refused(&self, login: &Operation) -> bool {
        let is_as_old = self.start <= login.end && login.start <= self.noticed + SECOND;
        is_as_old && login.scheme == ADOPTED && login.outcome == Outcome::Refused("session_expired".to_owned())
    }
}
