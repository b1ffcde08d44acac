//! Properties of sessions from a sign-in and of device-bound ones, on an injected clock and with a fixed seed.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::change::Change;
use super::check::NextStep;
use super::denial::Denial;
use super::login::Login;
use super::provider_login::ProviderLogin;
use super::recheck_schedule::RecheckDue;
use super::record::Record;
use super::sign_in::{Refreshed, Return};
use super::tests::{START, access_token, id, open, policy, trade};
use crate::clock::{MINUTE, Millis, SECOND};

fn provider_login(now: Millis, life: Millis) -> ProviderLogin {
    ProviderLogin {
        subject: id("ann"),
        access_token: now.to_string(),
        id_token: String::new(),
        refresh_token: Some(String::new()),
        expires_at: Some(now + life),
        userinfo_claims: None,
        has_unspent_refresh: false,
        is_refreshing: false,
    }
}

fn pauses() -> impl Strategy<Value = Vec<Millis>> {
    prop::collection::vec(prop_oneof![10 * SECOND..3 * MINUTE, MINUTE..50 * MINUTE], 1..60)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_request_passes_on_a_lapsed_yes_and_none_causes_two_refreshes(pauses in pauses(), life in MINUTE..120 * MINUTE) {
        let (policy, mut record, mut now) = (policy(""), Record::default(), START);
        let session = Login::new(id("s"), "web", None).signed_in_session(provider_login(now, life), &policy, now);
        let browser = Return { left_at: now, holds: None };
        let mut held = Change::begin(&mut record, now).sign_in(session, browser, &policy).unwrap();
        let mut refreshed_at = now;
        for pause in pauses {
            now += pause;
            let token = access_token(&held);
            let pass = record.check(&token, None, Some(&policy), 0, now).unwrap();
            let (renews, rechecks) = (pass.next_step != NextStep::None, pass.recheck != RecheckDue::No);
            let mut change = Change::begin(&mut record, now);
            change.touch(&token, &policy);
            let needs_refresh = match renews {
                true => change.renew(&token, None, &policy).map(|grant| held = grant).is_err(),
                false => rechecks,
            };
            if needs_refresh {
                let seen = change.record().session(id("s"), now).unwrap().clone();
                let asked = change.begin_refresh(&seen).unwrap();
                change.finish_refresh(&asked, Refreshed::Vouched(provider_login(now, life), Default::default()), &policy);
                prop_assert!(change.begin_refresh(&seen).is_none());
                refreshed_at = now;
                if renews {
                    held = change.renew(&token, None, &policy).unwrap();
                }
            }
            prop_assert!(now - refreshed_at < life.min(policy.access_ttl.ms()));
        }
    }

    #[test]
    fn no_copy_of_a_bound_token_lasts_or_renews(pauses in pauses(), scheme in 0..3usize) {
        let scheme = ["sliding", "dual", "dual-bound"][scheme];
        let policy = policy(&format!("scheme = '{scheme}'\ntransport = 'cookie'\ndevice_bound = true"));
        let (mut record, mut now, device) = (Record::default(), START, Some(id("device")));
        let key = serde_json::from_str(r#"{"algorithm":"ES256","jwk":{}}"#).unwrap();
        let mut copies = vec![open(&mut record, Login::new(id("s"), "web", device), &policy, now).unwrap()];
        copies.push(Change::begin(&mut record, now).bind_device(id("s"), &key, &policy).unwrap());
        for pause in pauses {
            now += pause;
            for copy in &copies {
                let pass = record.check(&access_token(copy), device, Some(&policy), policy.leeway, now);
                let is_young = now < copy.issued_at + 10 * MINUTE + policy.leeway;
                prop_assert!(pass.is_err() || (is_young && pass.unwrap().next_step == NextStep::None));
                let traded = trade(&mut Change::begin(&mut record, now), copy, device, &policy);
                prop_assert_eq!(traded, Err(Denial::NeedsDeviceProof));
            }
            let generation = copies.last().unwrap().generation;
            let next = Change::begin(&mut record, now).refresh_bound(id("s"), generation, |_| true, &policy).unwrap();
            prop_assert!(record.check(&access_token(&next), device, Some(&policy), 0, now).is_ok());
            copies.push(next);
        }
    }
}
