//! Every interleaving of an owner with two tabs, a thief and two nodes, run through the real rules.
//!
//! A node loads the record and later swaps it, as the store does. Requests may be repeated and replies lost.
//! The stated limit is built in: no message is under way for longer than `grace`, and the owner does not
//! trade a token within the `grace` in which it came.

use std::sync::Arc;

use stateright::{Checker, Model, Property};

use super::change::Change;
use super::denial::Ending;
use super::event::Event;
use super::grant::Grant;
use super::login::Login;
use super::record::Record;
use super::tests::{START, access_token, id, open, policy, trade};
use crate::clock::{MINUTE, Millis};
use crate::config::{Policy, Scheme};

const ROUNDS: u8 = 3;

struct Fleet {
    policy: Policy,
    has_thief: bool,
    /// Off, a node writes over whatever came between. That shows that the properties can fail.
    compares: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Request {
    Trade { by_thief: bool, generation: u32, issued_at: Millis },
    LogOut,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    stored: Arc<str>,
    round: u8,
    /// The generation and date of the token in the storage that both tabs read, and of the thief's.
    owner: (u32, Millis),
    thief: Option<(u32, Millis)>,
    may_trade: bool,
    /// What is left of each budget.
    tabs: u8,
    thefts: u8,
    repeats: u8,
    has_asked_to_log_out: bool,
    requests: Vec<Request>,
    nodes: [Option<(Request, Arc<str>)>; 2],
    /// For the thief or not, and the token.
    replies: Vec<(bool, (u32, Millis))>,
    facts: Facts,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Facts {
    rotations: u32,
    highest: u32,
    logged_out: bool,
    owner_refused: bool,
    thief_served: bool,
    outdated_served: bool,
    served_after_logout: bool,
    reuse_caught: bool,
    recovered: bool,
    conflict: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Send(Request),
    Steal,
    Load {
        node: usize,
        request: usize,
        is_repeated: bool,
    },
    Swap(usize),
    Deliver {
        reply: usize,
        is_lost: bool,
    },
    /// The owner calls the API, which notes its token as used.
    Use,
    NextRound,
}

impl Fleet {
    fn now(state: &State) -> Millis {
        START + Millis::from(state.round) * MINUTE
    }

    fn grant(&self, (generation, issued_at): (u32, Millis)) -> Grant {
        let first = Login::new(id(0), "web", None).session(&self.policy, START).grant();
        Grant { generation, ..first }.dated(&self.policy, issued_at)
    }

    fn swap(&self, state: &mut State, request: Request, loaded: &str) {
        let mut record: Record = serde_json::from_str(loaded).unwrap();
        let (current, facts) = (record.sessions.first().map_or(0, |session| session.current.number), &mut state.facts);
        let mut change = Change::begin(&mut record, START + Millis::from(state.round) * MINUTE);
        match request {
            Request::LogOut => facts.logged_out |= change.end_session(id(0), Ending::Logout),
            Request::Trade { by_thief, generation, issued_at } => {
                match trade(&mut change, &self.grant((generation, issued_at)), Some(id(by_thief)), &self.policy) {
                    Ok(next) => {
                        facts.highest = facts.highest.max(next.generation);
                        facts.thief_served |= by_thief;
                        facts.outdated_served |= generation + 1 < current || next.generation != generation + 1;
                        facts.served_after_logout |= facts.logged_out;
                        state.replies.push((by_thief, (next.generation, next.issued_at)));
                    }
                    Err(_) => facts.owner_refused |= !by_thief && !facts.logged_out,
                }
            }
        }
        for event in change.finish() {
            facts.rotations += u32::from(matches!(event, Event::Rotated { .. }));
            facts.recovered |= matches!(event, Event::Recovered { .. });
            facts.reuse_caught |= matches!(event, Event::Ended { why: Ending::Reused, .. });
        }
        state.stored = serde_json::to_string(&record).unwrap().into();
    }
}

impl Model for Fleet {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut record = Record::default();
        open(&mut record, Login::new(id(0), "web", Some(id(false))), &self.policy, START).unwrap();
        let (stored, thefts) = (serde_json::to_string(&record).unwrap().into(), if self.has_thief { 2 } else { 0 });
        vec![State { stored, owner: (0, START), may_trade: true, tabs: 2, repeats: 1, thefts, ..State::default() }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let trade =
            |by_thief, (generation, issued_at)| Action::Send(Request::Trade { by_thief, generation, issued_at });
        let is_quiet = state.requests.is_empty() && state.replies.is_empty() && state.nodes == [None, None];
        actions.extend((state.tabs > 0 && state.may_trade).then(|| trade(false, state.owner)));
        actions.extend(state.thief.filter(|_| state.thefts > 0).map(|token| trade(true, token)));
        actions.extend((self.has_thief && state.thief.is_none()).then_some(Action::Steal));
        actions.extend((!state.has_asked_to_log_out && !self.has_thief).then_some(Action::Send(Request::LogOut)));
        actions.extend((state.nodes == [None, None]).then_some(Action::Use));
        actions.extend((is_quiet && state.round + 1 < ROUNDS).then_some(Action::NextRound));
        if let Some(node) = state.nodes.iter().position(Option::is_none) {
            for request in 0..state.requests.len() {
                actions.push(Action::Load { node, request, is_repeated: false });
                actions.extend((state.repeats > 0).then_some(Action::Load { node, request, is_repeated: true }));
            }
        }
        actions.extend((0..2).filter(|node| state.nodes[*node].is_some()).map(Action::Swap));
        actions.extend(
            (0..state.replies.len()).flat_map(|reply| [false, true].map(|is_lost| Action::Deliver { reply, is_lost })),
        );
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Steal => next.thief = Some(state.owner),
            Action::NextRound => (next.round, next.tabs, next.may_trade) = (state.round + 1, 2, true),
            Action::Send(request) => {
                match request {
                    Request::Trade { by_thief: true, .. } => next.thefts -= 1,
                    Request::Trade { by_thief: false, .. } => next.tabs -= 1,
                    Request::LogOut => next.has_asked_to_log_out = true,
                }
                next.requests.push(request);
            }
            Action::Load { node, request, is_repeated } => {
                next.nodes[node] = Some((state.requests[request], state.stored.clone()));
                if is_repeated { next.repeats -= 1 } else { _ = next.requests.remove(request) }
            }
            // The text stands in for the version: a record that reads the same gives the same outcome.
            Action::Swap(node) => match next.nodes[node].take()? {
                (request, loaded) if self.compares && loaded != state.stored => {
                    (next.nodes[node], next.facts.conflict) = (Some((request, state.stored.clone())), true);
                }
                (request, loaded) => self.swap(&mut next, request, &loaded),
            },
            Action::Deliver { reply, is_lost } => match next.replies.remove(reply) {
                _ if is_lost => {}
                (true, token) => next.thief = next.thief.max(Some(token)),
                (false, token) => (next.owner, next.may_trade) = (state.owner.max(token), false),
            },
            Action::Use => {
                let mut record: Record = serde_json::from_str(&state.stored).unwrap();
                let (token, now) = (access_token(&self.grant(state.owner)), Self::now(state));
                let passes = record.check(&token, Some(id(false)), Some(&self.policy), 0, now).is_ok();
                next.facts.served_after_logout |= passes && state.facts.logged_out;
                // Under `single-blacklist` a client that has lost a reply must ask again before it goes on.
                next.facts.owner_refused |=
                    !passes && !state.facts.logged_out && self.policy.scheme != Scheme::SingleBlacklist;
                Change::begin(&mut record, now).touch(&token, &self.policy);
                next.stored = serde_json::to_string(&record).unwrap().into();
            }
        }
        // Neither the network nor the nodes have an order.
        next.requests.sort();
        next.replies.sort();
        next.nodes.sort();
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("no fork", |_, state| state.facts.rotations == state.facts.highest),
            Property::always("only the last two generations trade", |_, state: &State| !state.facts.outdated_served),
            Property::always("nothing passes after logout", |_, state: &State| !state.facts.served_after_logout),
            Property::sometimes("a lost reply is recovered", |_, state: &State| state.facts.recovered),
            Property::sometimes("two nodes collide", |_, state: &State| state.facts.conflict),
        ];
        if !self.has_thief || self.policy.scheme == Scheme::DualBound {
            properties.push(Property::always("no false logout", |_, state: &State| !state.facts.owner_refused));
            properties.push(Property::always("the thief gets nothing", |_, state: &State| !state.facts.thief_served));
        } else if self.policy.scheme == Scheme::Dual {
            properties.push(Property::sometimes("reuse is caught", |_, state: &State| state.facts.reuse_caught));
        } else {
            properties.push(Property::always("an old access token ends nothing", |_, state: &State| {
                !state.facts.reuse_caught
            }));
        }
        properties
    }
}

fn explore(scheme: &str, has_thief: bool, compares: bool) -> impl Checker<Fleet> {
    let checker =
        Fleet { policy: policy(&format!("scheme = '{scheme}'")), has_thief, compares }.checker().spawn_dfs().join();
    println!("{scheme}, thief: {has_thief}: {} states", checker.unique_state_count());
    checker
}

#[test]
fn tabs_that_race_and_lose_replies_are_never_logged_out() {
    for scheme in ["sliding", "single-blacklist", "dual"] {
        explore(scheme, false, true).assert_properties();
    }
}

#[test]
fn a_thief_forks_no_session() {
    for scheme in ["sliding", "dual"] {
        explore(scheme, true, true).assert_properties();
    }
}

#[test]
fn under_dual_bound_a_thief_neither_gains_nor_harms() {
    explore("dual-bound", true, true).assert_properties();
}

#[test]
fn without_compare_and_swap_the_model_finds_a_fork_and_a_revival() {
    let checker = explore("dual", false, false);
    checker.assert_any_discovery("no fork");
    checker.assert_any_discovery("nothing passes after logout");
}
