//! The twin run: a generated app and a generated story, played straight at the app and through the gateway.
//!
//! `TWIN_APPS` and `TWIN_STORIES` (for each app) size it, and `TWIN_SEED` is the first app's seed.

mod app;
mod checker;
mod client;
mod design;
mod dice;
mod ledger;
mod play;
mod probes;
mod stage;
mod story;

use futures_util::{StreamExt, stream};

use self::checker::Violation;
use self::design::{Design, Setup};
use self::dice::Dice;
use self::play::{Tally, play};
use self::stage::Stage;
use self::story::{Step, shrink};

/// They mostly wait for one another's processes.
const APPS_AT_ONCE: usize = 4;

struct Finding {
    violation: Violation,
    steps: Vec<Step>,
    report: String,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Stops at the first story that fails, and shrinks it.
async fn try_app(design: Design, mut dice: Dice, stories: u64, tally: &mut Tally) -> Option<Finding> {
    let stage = Stage::start(design).await;
    for number in 0..stories {
        let mut steps = story::generate(&mut dice);
        if number == 0 && design.renews() && dice.one_in(12) {
            steps.extend(story::days_of_work());
        }
        let Err(mut failure) = play(&stage, design, &steps, tally).await else { continue };
        steps.truncate(failure.step + 1);
        let fails_alike = async |steps: &[Step]| match play(&stage, design, steps, &mut Tally::default()).await {
            Err(again) if again.violation == failure.violation => {
                failure = again;
                true
            }
            _ => false,
        };
        let steps = shrink(steps, fails_alike).await;
        let lines: String = steps.iter().map(|step| format!("  {step:?}\n")).collect();
        let report = format!("{:?} with {design:?}\n{lines}{}", failure.violation, failure.details);
        return Some(Finding { violation: failure.violation, steps, report });
    }
    None
}

#[tokio::test]
async fn no_story_is_less_safe_than_the_app_alone_crosses_users_breaks_or_outlives_a_revocation() {
    let (first, apps, stories) = (setting("TWIN_SEED", 0), setting("TWIN_APPS", 60), setting("TWIN_STORIES", 5));
    let run = |seed: u64| {
        tokio::task::spawn_blocking(move || {
            let (mut dice, mut tally) = (Dice::new(seed), Tally::default());
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let finding = runtime.block_on(try_app(Design::generate(&mut dice), dice, stories, &mut tally));
            finding
                .inspect(|finding| println!("TWIN_SEED={seed}: {}\n", finding.report))
                .map_or(Ok(tally), |_| Err(seed))
        })
    };
    let mut results = stream::iter(first..first + apps).map(run).buffer_unordered(APPS_AT_ONCE);
    let mut total = Tally::default();
    let mut failed = Vec::new();
    while let Some(result) = results.next().await {
        match result.unwrap() {
            Ok(tally) => total.add(tally),
            Err(seed) => failed.push(seed),
        }
        if failed.len() as u64 >= setting("TWIN_FINDINGS", 1) {
            break;
        }
    }
    assert!(failed.is_empty(), "the apps with the seeds {failed:?} have a story that fails");
    println!("{} stories of {apps} apps: {total:?}", apps * stories);
    if apps >= 20 {
        assert!(
            [total.granted, total.renewed, total.refused, total.revoked]
                .iter()
                .all(|count| *count as u64 > apps * stories)
        );
    }
}

#[tokio::test]
async fn an_unsafe_config_is_caught_and_its_story_shrinks_to_a_few_steps() {
    let mut dice = Dice::new(0);
    let design = Design {
        setup: Setup::Careless,
        second_factor: None,
        misnames_role: false,
        is_on_redis: false,
        ..Design::generate(&mut dice)
    };
    let finding =
        try_app(design, dice, 50, &mut Tally::default()).await.expect("renewal with no recheck went unnoticed");
    assert!(finding.violation == Violation::LessSafe && finding.steps.len() <= 8, "{}", finding.report);
}
