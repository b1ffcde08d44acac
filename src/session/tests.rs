//! Properties of the rules over random histories, on an injected clock and with a fixed seed.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::change::Change;
use super::denial::{Denial, Ending};
use super::grant::Grant;
use super::login::Login;
use super::presented::{ForeignLogin, Link, MARK_MARGIN, Origin, Presented};
use super::record::Record;
use super::revocation::Spared;
use super::rotation::Refresh;
use crate::clock::{MINUTE, Millis, SECOND};
use crate::config::{Config, Policy, Scheme, Source};
use crate::token::Id;

pub const START: Millis = 1_800_000_000 * SECOND;
const STATEFUL: [&str; 4] = ["sliding", "single-blacklist", "dual", "dual-bound"];

pub fn policy(settings: &str) -> Policy {
    let text = format!(
        "upstreams.a.servers = ['a:1']\nroutes = [{{ path = '/', upstream = 'a' }}]\n[policies.default]\n{settings}"
    );
    (*Config::parse(Source::new("test".into(), &text)).unwrap().policies["default"]).clone()
}

pub fn id(name: impl ToString) -> Id {
    Id::of(&[name.to_string().as_bytes()])
}

pub fn access_token(grant: &Grant) -> Presented {
    Presented {
        id: id(format!("{grant:?}")),
        issued_at: Some(grant.issued_at),
        expires_at: Some(grant.expires_at),
        forget_at: grant.expires_at + 30 * SECOND + MARK_MARGIN,
        origin: Origin::Own { session: grant.session, generation: Some(grant.generation) },
        is_renewable: true,
        ancestor: None,
        rechecked_claims: None,
        lacked_claims: Vec::new(),
    }
}

pub fn open(record: &mut Record, login: Login, policy: &Policy, now: Millis) -> Result<Grant, Denial> {
    let session = login.session(policy, now);
    Change::begin(record, now).open(session.clone(), policy).map(|()| session.grant())
}

/// Trades a credential for the next one, in the way of the policy's scheme.
pub fn trade(change: &mut Change<'_>, held: &Grant, device: Option<Id>, policy: &Policy) -> Result<Grant, Denial> {
    if policy.scheme.has_refresh_token() {
        change.refresh(
            &Refresh { session: held.session, generation: held.generation, device, dpop_key: None, key: "k" },
            policy,
        )
    } else {
        change.renew(&access_token(held), device, policy)
    }
}

pub fn foreign_token(name: usize, issued_at: Millis, life: Millis) -> Presented {
    let login = ForeignLogin { link: Some(Link::Jti(id(name))), dated_at: Some(issued_at), ..Default::default() };
    Presented {
        id: id(name),
        issued_at: Some(issued_at),
        expires_at: Some(issued_at + life),
        forget_at: issued_at + life + MARK_MARGIN,
        origin: Origin::Foreign(login),
        is_renewable: true,
        ancestor: None,
        rechecked_claims: None,
        lacked_claims: Vec::new(),
    }
}

#[derive(Clone, Debug)]
enum Step {
    LogIn,
    Call,
    Trade { is_lost: bool },
    LogOut,
    RevokeAll,
    Wait(Millis),
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let step = prop_oneof![
        4 => Just(Step::LogIn),
        8 => Just(Step::Call),
        8 => any::<bool>().prop_map(|is_lost| Step::Trade { is_lost }),
        1 => Just(Step::LogOut),
        1 => Just(Step::RevokeAll),
        4 => (0..2 * MINUTE).prop_map(Step::Wait),
        2 => (0..40 * MINUTE).prop_map(Step::Wait),
    ];
    prop::collection::vec((0..4usize, step), 0..80)
}

/// A device that behaves well, and what it may expect.
struct Device {
    held: Grant,
    active_at: Millis,
    awaits_reply: bool,
}

/// Four devices of two types, with one place for each type.
struct World {
    policy: Policy,
    record: Record,
    now: Millis,
    live: [Option<Device>; 4],
    ended: Vec<(usize, Grant)>,
}

impl World {
    fn end(&mut self, ends: impl Fn(usize) -> bool) {
        let devices = self.live.iter_mut().enumerate().filter(|(index, _)| ends(*index));
        self.ended.extend(devices.filter_map(|(index, device)| Some((index, device.take()?.held))));
    }

    /// Within these limits, and only within them, the rules promise that a device stays logged in.
    fn must_be_served(&self, device: &Device) -> bool {
        let in_time = match self.policy.scheme {
            Scheme::SingleBlacklist => self.now < device.held.expires_at,
            _ => self.now < device.active_at + self.policy.idle_timeout(),
        };
        in_time && self.now < device.held.ends_at
    }

    fn take(&mut self, index: usize, step: &Step) {
        let (device_id, policy, now) = (Some(id(index)), self.policy.clone(), self.now);
        let device = self.live[index].take().filter(|device| self.must_be_served(device));
        self.live[index] = device;
        match (step, &mut self.live[index]) {
            (Step::Wait(span), _) => self.now += span,
            (Step::LogIn, _) => {
                let login = Login::new(id(format!("{now} {:?}", self.record)), ["web", "mobile"][index % 2], device_id);
                let held = open(&mut self.record, login, &policy, now).unwrap();
                self.end(|other| other % 2 == index % 2);
                self.live[index] = Some(Device { held, active_at: now, awaits_reply: false });
            }
            (Step::RevokeAll, _) => {
                Change::begin(&mut self.record, now).revoke_all(Spared::default(), None);
                self.end(|_| true);
            }
            (_, None) => {}
            (Step::Trade { is_lost }, Some(device)) => {
                let next = trade(&mut Change::begin(&mut self.record, now), &device.held, device_id, &policy).unwrap();
                assert!(
                    next.generation == device.held.generation + 1
                        && now < next.expires_at
                        && next.expires_at <= device.held.ends_at
                );
                // Handing a successor out again is no new activity.
                device.active_at = if device.awaits_reply { device.active_at } else { now };
                device.awaits_reply = *is_lost;
                device.held = if *is_lost { device.held.clone() } else { next };
            }
            // Only under `sliding` may a client that has lost a reply go on with its old token.
            (_, Some(device)) if device.awaits_reply && policy.scheme != Scheme::Sliding => {}
            (Step::LogOut, Some(device)) => {
                Change::begin(&mut self.record, now)
                    .logout(&access_token(&device.held), device_id, Some(&policy), policy.leeway)
                    .unwrap();
                self.end(|other| other == index);
            }
            (Step::Call, Some(device)) => {
                match self.record.check(&access_token(&device.held), device_id, Some(&policy), policy.leeway, now) {
                    Ok(pass) => {
                        if pass.touch {
                            Change::begin(&mut self.record, now).touch(&access_token(&device.held), &policy);
                        }
                        device.active_at = now;
                    }
                    Err(denial) => assert!(
                        denial == Denial::TokenExpired
                            && policy.scheme.has_refresh_token()
                            && now >= device.held.expires_at,
                        "{denial:?}"
                    ),
                }
            }
        }
    }

    fn check(&self) {
        let (policy, now) = (&self.policy, self.now);
        for (index, held) in &self.ended {
            assert!(self.record.check(&access_token(held), Some(id(index)), Some(policy), policy.leeway, now).is_err());
            assert!(trade(&mut Change::begin(&mut self.record.clone(), now), held, Some(id(index)), policy).is_err());
        }
        for kind in ["web", "mobile"] {
            assert!(self.record.live_sessions(now).filter(|session| session.device_type == kind).count() <= 1);
        }
        assert!(self.record.live_sessions(now).all(|session| session.over_at() <= self.record.expires_at()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_good_client_stays_in_and_an_ended_session_stays_out(scheme in prop::sample::select(&STATEFUL[..]), steps in steps()) {
        let settings = format!("scheme = '{scheme}'\nidle_timeout = '1h'\nmax_lifetime = '2h'\nmax_recoveries = 99\nmax_refreshes_per_minute = 99");
        let mut world = World { policy: policy(&settings), record: Record::default(), now: START, live: Default::default(), ended: Vec::new() };
        for (index, step) in &steps {
            world.take(*index, step);
            world.check();
        }
        let stored = serde_json::to_string(&world.record).unwrap();
        prop_assert_eq!(serde_json::from_str::<Record>(&stored).unwrap(), world.record);
    }

    #[test]
    fn the_latest_login_is_left_in_whatever_order_tokens_arrive(order in Just((0..5).collect::<Vec<usize>>()).prop_shuffle()) {
        let (policy, mut record) = (policy(""), Record::default());
        let token = |n: usize| foreign_token(n, START - MINUTE + n as Millis * SECOND, 30 * MINUTE);
        for n in order.iter().chain(&order) {
            let _ = Change::begin(&mut record, START).enrol(&token(*n), &Login::new(id(n), "web", None), Some(&policy), 0);
        }
        let verdicts = [0, 1, 2, 3, 4].map(|n| record.check(&token(n), None, Some(&policy), 0, START).err());
        let replaced = Some(Denial::Ended(Ending::Replaced));
        prop_assert_eq!(verdicts, [replaced, replaced, replaced, replaced, None]);
    }

    #[test]
    fn a_successor_goes_to_the_previous_refresh_token_only_in_grace_or_while_unused(wait in 0..MINUTE, is_used: bool, same_device: bool) {
        let (policy, mut record, device) = (policy("scheme = 'dual'"), Record::default(), Some(id("phone")));
        let first = open(&mut record, Login::new(id(0), "web", device), &policy, START).unwrap();
        let second = trade(&mut Change::begin(&mut record, START), &first, device, &policy).unwrap();
        if is_used {
            Change::begin(&mut record, START).touch(&access_token(&second), &policy);
        }
        let again = trade(&mut Change::begin(&mut record, START + wait), &first, device.filter(|_| same_device), &policy);
        let is_owed = wait < 30 * SECOND || (!is_used && same_device);
        prop_assert_eq!(again, if is_owed { Ok(second) } else { Err(Denial::Ended(Ending::Reused)) });
        prop_assert_eq!(record.live_sessions(START + wait).count(), usize::from(is_owed));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_number_of_revocations_hold_in_a_bounded_record(times in prop::collection::vec((0..10 * MINUTE, 11 * MINUTE..99 * MINUTE), 300..700)) {
        let tokens: Vec<_> = times.iter().enumerate().map(|(n, (age, life))| foreign_token(n, START - age, *life)).collect();
        let mut record = Record::default();
        for token in &tokens {
            Change::begin(&mut record, START).revoke_token(token, None, true);
        }
        prop_assert!(serde_json::to_vec(&record).unwrap().len() < 32 << 10);
        for now in (START..START + 100 * MINUTE).step_by(9 * MINUTE as usize) {
            Change::begin(&mut record, now);
            for token in tokens.iter().filter(|token| !token.is_expired(now - MINUTE)) {
                prop_assert!(record.check(token, None, None, MINUTE, now).is_err() && now < record.expires_at());
            }
        }
        prop_assert!(record.check(&foreign_token(9999, START + SECOND, MINUTE), None, None, 0, START + SECOND).is_ok());
    }
}

#[test]
fn a_refresh_token_lasts_refresh_ttl_and_a_recovered_successor_gets_a_fresh_exp() {
    let (policy, mut record) = (policy("scheme = 'dual'\nrefresh_ttl = '2h'\nidle_timeout = '1d'"), Record::default());
    let first = open(&mut record, Login::new(id(0), "web", None), &policy, START).unwrap();
    let mut at =
        |minutes, held: &Grant| trade(&mut Change::begin(&mut record, START + minutes * MINUTE), held, None, &policy);
    let (lost, recovered) = (at(0, &first).unwrap(), at(60, &first).unwrap());
    assert_eq!((recovered.generation, recovered.expires_at), (lost.generation, START + 90 * MINUTE));
    assert_eq!(at(120, &recovered), Err(Denial::TokenExpired));
}

#[test]
fn activity_is_written_once_per_tenth_of_the_idle_timeout() {
    let (policy, mut record) = (policy("idle_timeout = '100m'"), Record::default());
    let token = access_token(&open(&mut record, Login::new(id(0), "web", None), &policy, START).unwrap());
    let writes = (0..25).map(|minute| START + minute * MINUTE).filter(|now| {
        let is_due = record.check(&token, None, Some(&policy), 0, *now).unwrap().touch;
        Change::begin(&mut record, *now).touch(&token, &policy);
        is_due
    });
    assert_eq!(writes.collect::<Vec<_>>(), [START + 10 * MINUTE, START + 20 * MINUTE]);
    assert_eq!(
        record.check(&token, None, Some(&policy), 0, START + 130 * MINUTE).err(),
        Some(Denial::Ended(Ending::Expired))
    );
}
