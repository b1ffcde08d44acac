//! Every order in which a user, an operator and the app's own login system can act on one adopted login.
//!
//! The app refreshes, logs out and changes a role, seen or unseen by the gateway. The client may send any of the last
//! tokens that it got. Each step is one change of the record: `model.rs` covers races between nodes.

use std::sync::Arc;

use stateright::{Checker, Model, Property};

use super::change::Change;
use super::check::NextStep;
use super::denial::{Denial, Ending};
use super::grant::Grant;
use super::login::Login;
use super::observation::Issuance;
use super::presented::{ForeignLogin, Origin, Presented};
use super::recheck::Approval;
use super::recheck_schedule::RecheckDue;
use super::record::Record;
use super::revocation::{ForeignCutoff, Spared};
use super::tests::{START, foreign_token, id, policy};
use crate::clock::{MINUTE, Millis};
use crate::config::Policy;
use crate::token::Claims;

/// Time moves in halves of an `access_ttl`.
const STEP: Millis = 15 * MINUTE;
const STEPS: u8 = 4;

struct World {
    policy: Policy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Token {
    /// `None` for one of the app's.
    generation: Option<u32>,
    issued_at: Millis,
    is_admin: bool,
    /// The date and the role of the app's token that it is, or repeats.
    ancestor: (Millis, bool),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    stored: Arc<str>,
    step: u8,
    /// The client's newest token, and the one before it.
    tokens: Vec<Token>,
    refreshes_left: u8,
    refreshed_at: Option<Millis>,
    /// When the app took each away.
    demoted_at: Option<Millis>,
    logged_out_at: Option<Millis>,
    is_revoked: bool,
    facts: Facts,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Facts {
    false_logout: bool,
    kept_access: bool,
    passed_after_revocation: bool,
    lost_role_without_logout: bool,
    ended_by_recheck: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Call(usize),
    /// Some apps read the role anew, and others copy it from the login.
    AppRefreshes {
        is_seen: bool,
        copies_role: bool,
    },
    AppLogsOut {
        is_seen: bool,
    },
    AppDemotes,
    RevokeAll,
    Wait,
}

fn login() -> Login {
    Login::new(id("session"), "web", None)
}

fn issuance<'a>(token: &'a Presented, login: &'a Login, policy: &'a Policy) -> Issuance<'a> {
    Issuance { token, more_tokens: &[], refresh_tokens: &[], is_traced: false, login, policy, delayed_from: None }
}

fn role(is_admin: bool) -> Claims {
    Claims::parse(format!(r#"{{"admin":{is_admin}}}"#).as_bytes(), 1).unwrap()
}

impl Token {
    fn of_app(issued_at: Millis, is_admin: bool) -> Self {
        Self { generation: None, issued_at, is_admin, ancestor: (issued_at, is_admin) }
    }

    fn presented(self) -> Presented {
        let mut token = foreign_token(0, self.issued_at, 2 * STEP);
        token.id = id(format!("{self:?}"));
        token.ancestor = Some(id(format!("{:?}", Self::of_app(self.ancestor.0, self.ancestor.1))));
        token.rechecked_claims = Some(role(self.is_admin).digest(["admin"].into_iter()));
        token.origin = match self.generation {
            Some(_) => Origin::Own { session: id("session"), generation: self.generation },
            None => {
                Origin::Foreign(ForeignLogin { auth_time: Some(START), dated_at: Some(START), ..Default::default() })
            }
        };
        token
    }

    /// The token that the gateway signs for `grant`, when this one was presented.
    fn successor(self, grant: &Grant) -> Self {
        let is_admin = grant.rechecked_claims.as_ref().map_or(self.is_admin, |claims| **claims == role(true));
        Self { generation: Some(grant.generation), issued_at: grant.issued_at, is_admin, ..self }
    }
}

impl State {
    fn now(&self) -> Millis {
        START + Millis::from(self.step) * STEP
    }

    fn receive(&mut self, token: Token) {
        if self.tokens[0] != token {
            self.tokens = vec![token, self.tokens[0]];
        }
    }
}

impl World {
    /// Runs a rule as the gateway does: if it needs a recheck, the app answers and it runs again.
    fn with_recheck<T>(
        &self,
        change: &mut Change<'_>,
        state: &mut State,
        token: Token,
        rule: impl Fn(&mut Change<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        let session = match rule(change) {
            Err(Denial::RecheckNeeded(session)) => session,
            outcome => return outcome,
        };
        let presented = token.presented();
        if state.logged_out_at.is_some() {
            let failed = change.fail_recheck(session, Some(&presented));
            state.facts.ended_by_recheck |= failed == Err(Denial::Ended(Ending::Revoked));
            return failed.and_then(|()| rule(change));
        }
        let approval = Approval {
            began_at: state.now(),
            answers: change.record().session(session, state.now())?.recheck.asked_at,
            claims: Some(role(state.demoted_at.is_none()).into()),
            token: Some(&presented),
            agrees: token.is_admin == state.demoted_at.is_none(),
            ..Approval::default()
        };
        change.pass_recheck(session, &approval);
        rule(change)
    }

    /// Gives whether the upstream takes the caller for an admin.
    fn call(&self, change: &mut Change<'_>, state: &mut State, token: Token) -> Result<bool, Denial> {
        let (policy, presented, now) = (&self.policy, token.presented(), state.now());
        if token.generation.is_none() {
            change.enrol(&presented, &login(), Some(policy), 0)?;
        }
        let first_look = change.record().check(&presented, None, Some(policy), 0, now)?;
        if first_look.recheck == RecheckDue::First {
            self.with_recheck(change, state, token, |change| {
                change.settle_recheck(id("session"), Some(&presented), policy)
            })?;
        }
        let pass = change.record().check(&presented, None, Some(policy), 0, now)?;
        let as_of_session = token.successor(&pass.session.unwrap().grant()).is_admin;
        let is_replaced = pass.has_outdated_claims || presented.is_expired(now);
        let mut is_admin = if is_replaced { as_of_session } else { token.is_admin };
        match pass.next_step {
            NextStep::Offer(grant) => state.receive(token.successor(&grant)),
            NextStep::RenewBehind | NextStep::RenewFirst => {
                let grant = self.with_recheck(change, state, token, |change| change.renew(&presented, None, policy))?;
                state.receive(token.successor(&grant));
                is_admin = token.successor(&grant).is_admin;
            }
            _ => {}
        }
        change.touch(&presented, policy);
        Ok(is_admin)
    }
}

impl Model for World {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (mut record, first) = (Record::default(), Token::of_app(START, true));
        let mut change = Change::begin(&mut record, START);
        change.observe_login(&issuance(&first.presented(), &login(), &self.policy)).unwrap();
        // The gateway asks the app about the token before the client gets it.
        self.call(&mut change, &mut State { tokens: vec![first], ..State::default() }, first).unwrap();
        let stored = serde_json::to_string(&record).unwrap().into();
        vec![State { stored, tokens: vec![first], refreshes_left: 1, ..State::default() }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend((0..state.tokens.len()).map(Action::Call));
        for is_seen in [false, true] {
            if state.logged_out_at.is_none() {
                actions.push(Action::AppLogsOut { is_seen });
                if state.refreshes_left > 0 && state.step > 0 {
                    actions.extend([false, true].map(|copies_role| Action::AppRefreshes { is_seen, copies_role }));
                }
            }
        }
        actions.extend(state.demoted_at.is_none().then_some(Action::AppDemotes));
        actions.extend((!state.is_revoked).then_some(Action::RevokeAll));
        actions.extend((state.step < STEPS).then_some(Action::Wait));
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let (mut next, now, policy) = (state.clone(), state.now(), &self.policy);
        let mut record: Record = serde_json::from_str(&state.stored).unwrap();
        let mut change = Change::begin(&mut record, now);
        let is_long_ago = |time: Option<Millis>| time.is_some_and(|time| now >= time + policy.access_ttl.ms());
        match action {
            Action::Wait => next.step += 1,
            Action::AppDemotes => next.demoted_at = Some(now),
            Action::RevokeAll => {
                change.revoke_all(Spared::default(), Some(ForeignCutoff { now, lasts: 99 * STEP }));
                next.is_revoked = true;
            }
            Action::AppLogsOut { is_seen } => {
                next.logged_out_at = Some(now);
                if is_seen {
                    change.observe_logout(&state.tokens[0].presented(), Some(policy), false);
                    next.is_revoked |= change.record().live_sessions(now).count() == 0;
                }
            }
            Action::AppRefreshes { is_seen, copies_role } => {
                let token = Token::of_app(now, copies_role || state.demoted_at.is_none());
                next.refreshes_left -= 1;
                next.refreshed_at = Some(now);
                if !is_seen
                    || change
                        .observe_refresh(id("session"), &[], &issuance(&token.presented(), &login(), policy))
                        .is_ok()
                {
                    next.receive(token);
                }
            }
            Action::Call(index) => match self.call(&mut change, &mut next, state.tokens[index]) {
                Ok(is_admin) => {
                    // A token that the app gave is good for its own life, as it would be without the gateway.
                    let is_apps_own =
                        state.tokens[index].generation.is_none() && now < state.tokens[index].issued_at + 2 * STEP;
                    let is_late = is_long_ago(state.logged_out_at) || (is_admin && is_long_ago(state.demoted_at));
                    next.facts.kept_access |= is_late && !is_apps_own;
                    next.facts.passed_after_revocation |= state.is_revoked;
                    next.facts.lost_role_without_logout |= !is_admin && state.tokens[index].is_admin;
                }
                Err(_) => {
                    let was_never_seen = change.record().session_holding(&state.tokens[0].presented()).is_none()
                        && state.tokens[0].presented().is_expired(now);
                    // The line of an older token may have a role that the app has taken away, so it is not renewed.
                    let is_outdone = Some(state.tokens[0].ancestor.0) < state.refreshed_at
                        && state.tokens[0].presented().is_expired(now);
                    let may_be_refused =
                        index > 0 || is_outdone || was_never_seen || state.is_revoked || state.logged_out_at.is_some();
                    next.facts.false_logout |= !may_be_refused;
                }
            },
        }
        next.stored = serde_json::to_string(&record).unwrap().into();
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("no false logout", |_, state| !state.facts.false_logout),
            Property::always("the app stays in charge", |_, state: &State| !state.facts.kept_access),
            Property::always("revoked means revoked", |_, state: &State| !state.facts.passed_after_revocation),
            Property::sometimes("a role is lost with no logout", |_, state: &State| {
                state.facts.lost_role_without_logout
            }),
            Property::sometimes("a recheck ends the session", |_, state: &State| state.facts.ended_by_recheck),
        ]
    }
}

fn explore(settings: &str) -> impl Checker<World> {
    let checker = World { policy: policy(settings) }.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker
}

#[test]
fn with_a_recheck_the_app_stays_in_charge_and_nobody_is_logged_out_falsely() {
    explore("recheck = { url = 'http://127.0.0.1/', claims = { admin = 'admin' } }").assert_properties();
}

#[test]
fn without_a_recheck_the_model_finds_access_that_outlives_the_apps_no() {
    let checker = explore("");
    checker.assert_any_discovery("the app stays in charge");
    checker.assert_no_discovery("no false logout");
    checker.assert_no_discovery("revoked means revoked");
}
