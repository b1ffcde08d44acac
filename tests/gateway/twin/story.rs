//! What users, a thief, the app's staff and an operator do, in order.

use super::design::TTL;
use super::dice::Dice;

pub const USERS: usize = 2;
/// The type of each device of a user. The tablet's login is from before the gateway was installed.
pub const DEVICE_TYPES: [&str; 4] = ["web", "mobile", "mobile", "tablet"];
pub const TABLET: usize = 3;

/// Someone who holds tokens of the user with this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Actor {
    Device(usize, usize),
    Thief(usize),
    Support(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Page {
    Data,
    Admin,
    /// It needs a `fresh` token.
    Settings,
    Me,
    /// A public route, which greets a user whose token is good.
    Public,
    /// Its reply sets a new token.
    Reissuing,
}

/// A step by someone who has no tokens does nothing, so any step can be left out of a story.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    LogInBeforeGateway(usize),
    LogIn(Actor),
    EnterCode(Actor),
    /// With a token in place of the password.
    LogInByToken {
        actor: Actor,
        is_in_body: bool,
    },
    Visit(Actor, Page),
    /// A worker uses the actor's token, and the service that it reaches calls back through the gateway.
    CallBack(Actor),
    Refresh(Actor),
    /// Several tabs at once, and one whose reply was lost.
    Race(Actor),
    LogOut(Actor),
    ChangePassword(Actor),
    /// The refresh token of an ended login stays in a cookie of another actor's browser.
    LeaveCookie {
        from: Actor,
        to: Actor,
    },
    Steal(Actor),
    /// An accomplice's good token in the header, and the actor's in the app's cookie.
    Smuggle(Actor),
    /// Someone with no token refreshes and logs out, and looks like the actor in every other way.
    Stranger(Actor),
    Impersonate(usize),
    ResetByLink(usize),
    ResetAfterRecheck(usize),
    /// Staff end the user's logins in the app's own admin page.
    DropRefreshTokens(usize),
    Demote(usize),
    RevokeToken {
        actor: Actor,
        while_policy_is_renamed: bool,
    },
    RevokeUser(usize),
    VisitInOutage(Actor, Page),
    /// The store fails once the app has acted on the next login, refresh or password change.
    OutageAfterApp,
    VisitWithoutDatabase(Actor),
    BrokenChunk,
    /// A stranger sends a small body of an awkward shape to the login.
    AwkwardBody,
    /// An API key opens a stream, and is then withdrawn.
    WithdrawKey,
    Wait(i64),
    /// Days of steady use.
    WorkOn(Actor),
}

impl Actor {
    pub fn user(self) -> usize {
        match self {
            Self::Device(user, _) | Self::Thief(user) | Self::Support(user) => user,
        }
    }
}

pub fn generate(dice: &mut Dice) -> Vec<Step> {
    let mut steps: Vec<Step> = (0..USERS).filter(|_| dice.one_in(2)).map(Step::LogInBeforeGateway).collect();
    let mut cast: Vec<Actor> = (0..USERS)
        .filter(|user| steps.contains(&Step::LogInBeforeGateway(*user)))
        .map(|user| Actor::Device(user, TABLET))
        .collect();
    let length = 20 + dice.below(25);
    while steps.len() < length {
        let scene = if cast.len() < 2 { login(dice) } else { scene(dice, &cast) };
        for step in &scene {
            match *step {
                Step::LogIn(actor) => cast.push(actor),
                Step::Steal(actor) => cast.push(Actor::Thief(actor.user())),
                Step::Impersonate(user) => cast.push(Actor::Support(user)),
                _ => {}
            }
        }
        steps.extend(scene);
    }
    // What the story has done to each actor shows at the latest when their tokens have expired.
    for _ in 0..2 {
        steps.extend(
            cast.iter()
                .map(|actor| Step::Visit(*actor, dice.pick(&[Page::Data, Page::Data, Page::Admin, Page::Settings]))),
        );
        steps.push(Step::Wait(TTL + 1));
    }
    steps.extend(cast.iter().flat_map(|actor| [Step::Visit(*actor, Page::Data), Step::Refresh(*actor)]));
    steps
}

/// It takes as long as twenty other stories.
pub fn days_of_work() -> [Step; 3] {
    let actor = Actor::Device(0, 0);
    [Step::LogIn(actor), Step::EnterCode(actor), Step::WorkOn(actor)]
}

fn login(dice: &mut Dice) -> Vec<Step> {
    let actor = Actor::Device(dice.below(USERS), dice.below(TABLET));
    if dice.one_in(5) { vec![Step::LogIn(actor)] } else { vec![Step::LogIn(actor), Step::EnterCode(actor)] }
}

/// An event, often with what is likely to show its effect.
fn scene(dice: &mut Dice, cast: &[Actor]) -> Vec<Step> {
    let (actor, other) = (dice.pick(cast), dice.pick(cast));
    let (user, thief) = (actor.user(), Actor::Thief(actor.user()));
    let page =
        dice.pick(&[Page::Data, Page::Data, Page::Admin, Page::Settings, Page::Me, Page::Public, Page::Reissuing]);
    let expiry = Step::Wait(dice.pick(&[TTL - 60, TTL - 4, TTL + 5, TTL + 60]));
    let sneaks = [
        Step::Visit(actor, page),
        Step::Visit(actor, Page::Public),
        Step::Smuggle(actor),
        Step::Refresh(actor),
        Step::LogInByToken { actor, is_in_body: dice.one_in(2) },
    ];
    let sneak = dice.pick(&sneaks);
    match dice.below(40) {
        0..=3 => login(dice),
        4..=11 => vec![Step::Visit(actor, page)],
        12..=14 => vec![expiry, Step::Visit(actor, page)],
        15 => vec![Step::Wait(dice.pick(&[5, 40, 2 * TTL]))],
        16..=18 => vec![Step::Refresh(actor), Step::Refresh(other)],
        19 => vec![Step::Race(actor)],
        20 => vec![Step::Refresh(actor), Step::Stranger(actor), Step::Visit(actor, Page::Data)],
        21 => vec![expiry, Step::CallBack(actor), Step::Wait(40), Step::Visit(actor, Page::Data)],
        22 => vec![Step::LogOut(actor), sneak],
        23 => vec![Step::LogOut(actor), Step::LeaveCookie { from: actor, to: other }, Step::Refresh(other)],
        24 => vec![Step::ChangePassword(actor)],
        25 => vec![Step::Steal(actor), Step::ChangePassword(actor), expiry, Step::Visit(thief, Page::Data)],
        26 => vec![Step::Steal(actor), Step::Visit(thief, page)],
        27 => vec![Step::Impersonate(user), Step::Visit(Actor::Support(user), Page::Data)],
        28 => vec![Step::ResetByLink(user)],
        29 => vec![expiry, Step::ResetAfterRecheck(user), Step::Visit(actor, Page::Data)],
        30 => vec![Step::DropRefreshTokens(user), Step::Refresh(actor)],
        31 => vec![Step::Demote(user)],
        32 => vec![Step::RevokeToken { actor, while_policy_is_renamed: dice.one_in(3) }, sneak],
        33 => {
            let revoke = Step::RevokeToken { actor, while_policy_is_renamed: dice.one_in(2) };
            vec![expiry, Step::Visit(actor, Page::Data), revoke, sneak]
        }
        34 => vec![Step::RevokeUser(user), sneak],
        35 => vec![Step::VisitInOutage(actor, page)],
        36 => vec![
            Step::OutageAfterApp,
            dice.pick(&[Step::Refresh(actor), Step::Refresh(actor), Step::LogIn(actor), Step::ChangePassword(actor)]),
        ],
        37 => vec![expiry, Step::VisitWithoutDatabase(actor)],
        38 => vec![Step::Visit(actor, Page::Reissuing), Step::Visit(actor, Page::Data), Step::LogOut(actor), sneak],
        _ => vec![dice.pick(&[Step::BrokenChunk, Step::AwkwardBody, Step::WithdrawKey, sneak])],
    }
}

/// Leaves out ever smaller runs of steps, for as long as the story still fails.
pub async fn shrink(mut steps: Vec<Step>, mut fails: impl AsyncFnMut(&[Step]) -> bool) -> Vec<Step> {
    let mut run = steps.len().div_ceil(2);
    while run > 0 {
        let (before, mut start) = (steps.len(), 0);
        while start < steps.len() {
            let shorter = [&steps[..start], &steps[steps.len().min(start + run)..]].concat();
            if fails(&shorter).await { steps = shorter } else { start += run }
        }
        if run > 1 || steps.len() == before {
            run /= 2;
        }
    }
    steps
}
