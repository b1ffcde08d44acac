//! The fault run: devices work against three gateways and their Redis while things break.
//!
//! `make chaos` runs each set-up long, through `CHAOS_OPERATIONS`, `CHAOS_FAULTS`, `CHAOS_USERS` and `CHAOS_SEED`.
//! The seed fixes the choices, not the timing. `CHAOS_ONLY` lists the faults to repeat, such as `LinkCut,DataLost`.

mod account;
mod checker;
mod checker_tests;
mod device;
mod faults;
mod history;
mod partition;
mod servers;
mod setup;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use parking_lot::Mutex;

use checker::Violations;
use device::{Device, SCHEMES};
use faults::Fleet;
use history::History;
use setup::{Fault, Setup};

use crate::harness::eventually;

const MAX_ACCOUNTS: usize = 12;

/// SplitMix64.
pub struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ (mixed >> 31)) % bound
    }

    async fn pause(&mut self, least_ms: u64, most_ms: u64) {
        tokio::time::sleep(std::time::Duration::from_millis(least_ms + self.below(most_ms - least_ms))).await;
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("CHAOS_{name}")).map_or(default, |value| value.parse().unwrap())
}

fn is_chosen(fault: Fault) -> bool {
    std::env::var("CHAOS_ONLY").map_or(true, |names| names.split(',').any(|name| name == format!("{fault:?}")))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fault_run_with_sentinel() {
    run(Setup::Sentinel).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fault_run_with_confirmed_writes() {
    run(Setup::Confirmed).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fault_run_in_a_cluster() {
    run(Setup::Cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fault_run_without_tracking() {
    run(Setup::Fallback).await;
}

async fn run(setup: Setup) {
    let (round, more) = setup.faults();
    let (seed, operations, faults) = (
        setting("SEED", 1),
        setting("OPERATIONS", 125 * round.len() as u64) as usize,
        setting("FAULTS", round.len() as u64) as usize,
    );
    let (history, stop) = (Arc::new(Mutex::new(History::default())), Arc::new(AtomicBool::new(false)));
    let mut fleet = Fleet::start(setup, history.clone()).await;
    let devices = (0..setting("USERS", SCHEMES.len() as u64) * 4).map(|number| {
        let mut device = Device::new(number, Dice(seed << 32 | number), fleet.ports.clone(), history.clone());
        let stop = stop.clone();
        tokio::spawn(async move {
            while !stop.load(Ordering::Relaxed) {
                device.step().await;
            }
        })
    });
    let devices: Vec<_> = devices.collect();

    let mut dice = Dice(seed);
    let mut in_turn = round.iter().chain(more).filter(|fault| is_chosen(**fault)).cycle();
    let answered = || history.lock().operations.iter().filter(|operation| operation.is_answered()).count();
    let inflicted = || history.lock().faults.len();
    while inflicted() < faults || answered() < operations {
        assert!(inflicted() < 10 * faults, "the fleet has stopped answering");
        dice.pause(1200, 2000).await;
        let fault = *in_turn.next().expect("CHAOS_ONLY names no fault of this set-up");
        fleet.inflict(fault, &mut dice).await;
    }
    // Long enough for a late acceptance after the last fault to show.
    dice.pause(1500, 1501).await;
    eventually("every kind of request and of session has been seen", async || history.lock().has_every_kind()).await;
    stop.store(true, Ordering::Relaxed);
    join_all(devices).await.into_iter().for_each(Result::unwrap);

    let (answered, history) = (answered(), history.lock());
    let (mut findings, mut tally) = (history.check(), BTreeMap::<Fault, usize>::new());
    history.faults.iter().for_each(|(_, fault)| *tally.entry(*fault).or_default() += 1);
    let logs = fleet.logs();
    for (what, operation) in findings.open_cases.drain(..).take(MAX_ACCOUNTS) {
        println!("{what}: {operation:?}\n{}", account::account(&history, &logs, &operation));
    }
    println!(
        "{setup:?}, seed {seed}: {answered} operations answered, {} more were a 503 or cut off\nby kind: {:?}\n\
        {} faults: {tally:?}\n{} sessions withdrawn by the app\n{} failovers lost {} acknowledged logins and logouts\n{findings:#?}",
        history.operations.len() - history.withdrawn.len() - answered,
        history.answered_by_kind(),
        history.faults.len(),
        history.withdrawn.len(),
        history.failovers.len(),
        history.lost_writes(),
    );
    assert_eq!(findings.unexplained, Violations::default());
    assert!(history.failovers.len() >= history.faults.iter().filter(|(_, fault)| setup.fails_over(*fault)).count());
    assert!(setup != Setup::Confirmed || history.lost_writes() == 0, "a confirmed write was lost");
}
