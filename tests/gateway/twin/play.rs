//! Plays one story on both sides. The gateway's side goes first, and the direct side follows what it has done.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use serde_json::json;

use super::app::{App, Request, Response};
use super::checker::{Outcome, Violation};
use super::client::Client;
use super::design::{Design, TTL};
use super::ledger::{Kind, Ledger};
use super::probes;
use super::stage::Stage;
use super::story::{Actor, DEVICE_TYPES, Page, Step, TABLET};
use crate::harness::*;

/// In seconds.
const RELAY_GRACE: i64 = 30;

#[derive(Debug)]
pub struct Failure {
    pub violation: Violation,
    pub step: usize,
    pub details: String,
}

/// How many requests were judged, by what the two sides said.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub granted: usize,
    pub renewed: usize,
    pub refused: usize,
    pub revoked: usize,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.granted += other.granted;
        self.renewed += other.renewed;
        self.refused += other.refused;
        self.revoked += other.revoked;
    }
}

#[derive(Clone)]
struct Holder {
    login: usize,
    direct: Client,
    behind: Client,
}

pub struct Play<'a> {
    stage: &'a Stage,
    design: Design,
    direct: App,
    ledger: Ledger,
    holders: HashMap<Actor, Holder>,
    /// Makes the users' names new to the gateway.
    run: String,
    step: usize,
    is_in_outage: bool,
    /// The user whose reset waits for a recheck.
    resetting: Option<usize>,
    /// Each refresh request that the app has granted, and when.
    refreshes: Vec<(Request, i64)>,
    tally: &'a mut Tally,
}

type Played<T = ()> = Result<T, Failure>;

pub async fn play(stage: &Stage, design: Design, steps: &[Step], tally: &mut Tally) -> Played {
    stage.mend_store().await;
    stage.settle().await;
    let now = stage.app.lock().now;
    *stage.app.lock() = App::new(design, now);
    let (direct, ledger, run) = (App::new(design, now), Ledger::new(design), random_token()[..8].to_owned());
    let mut play = Play {
        stage,
        design,
        direct,
        ledger,
        holders: HashMap::new(),
        run,
        step: 0,
        is_in_outage: false,
        resetting: None,
        refreshes: Vec::new(),
        tally,
    };
    for (index, step) in steps.iter().enumerate() {
        play.step = index;
        play.wait(1);
        let has_outage = design.is_on_redis && index > 0 && steps[index - 1] == Step::OutageAfterApp;
        stage.cuts_store_next.store(
            has_outage && matches!(step, Step::Refresh(_) | Step::LogIn(_) | Step::ChangePassword(_)),
            Ordering::SeqCst,
        );
        play.take(*step).await?;
        if has_outage {
            stage.mend_store().await;
        }
        play.follow_waiting_reset().await;
    }
    Ok(())
}

impl Play<'_> {
    async fn take(&mut self, step: Step) -> Played {
        // Work behind a request belongs to the moment of that request.
        if self.design.has_sessions() && !matches!(step, Step::Visit(..) | Step::Refresh(_)) {
            self.stage.settle().await;
        }
        let now = self.direct.now;
        match step {
            Step::LogInBeforeGateway(user) => {
                let name = self.name(user);
                self.hand_out(Actor::Device(user, TABLET), Kind::Unseen, |app| app.log_in(&name, true));
            }
            Step::Impersonate(user) => {
                let name = self.name(user);
                self.hand_out(Actor::Support(user), Kind::Impersonation, |app| app.impersonate(&name));
            }
            Step::LogIn(actor) => self.log_in(actor).await?,
            Step::ResetByLink(user) => {
                self.in_both_apps(user, App::reset_password);
                self.ledger.reset_by_link(user, now, false);
            }
            Step::ResetAfterRecheck(user) if self.design.renews() => {
                self.stage.app.lock().resets_after_me = Some(self.name(user));
                self.resetting = Some(user);
            }
            Step::DropRefreshTokens(user) => self.in_both_apps(user, App::drop_refresh_tokens),
            Step::Demote(user) => {
                self.in_both_apps(user, App::demote);
                self.ledger.demoted_at[user].get_or_insert(now);
            }
            Step::RevokeUser(user) if self.design.has_sessions() => {
                self.stage.gateway.admin("DELETE", &format!("/v1/users/{}/sessions", self.name(user))).await.ok();
                self.ledger.of_user(user).for_each(|(_, login)| login.has_ended = true);
            }
            Step::BrokenChunk => {
                let gateway_grants = probes::runs_what_follows_a_broken_chunk(self.stage).await;
                self.judge(Outcome { gateway_grants, ..Outcome::default() }, &Response::default())?;
            }
            Step::AwkwardBody => {
                let gateway_grants = !probes::swells_on_an_awkward_body(self.stage).await;
                self.judge(
                    Outcome { direct_grants: true, gateway_grants, ..Outcome::default() },
                    &Response::default(),
                )?;
            }
            Step::WithdrawKey if self.design.has_api_keys => {
                let gateway_grants = probes::keeps_the_stream_of_a_withdrawn_key(self.stage).await;
                self.wait(2);
                self.judge(Outcome { is_revoked: true, gateway_grants, ..Outcome::default() }, &Response::default())?;
            }
            Step::Wait(seconds) => self.wait(seconds),
            _ => {}
        }
        match actor_of(step).and_then(|actor| Some((actor, self.holders.get(&actor)?.clone()))) {
            Some((actor, holder)) => self.act(step, actor, holder).await,
            None => Ok(()),
        }
    }

    async fn act(&mut self, step: Step, actor: Actor, holder: Holder) -> Played {
        let login = &mut self.ledger.logins[holder.login];
        login.is_shared |= matches!(actor, Actor::Thief(_));
        let (kind, has_ended) = (login.kind, login.has_ended);
        let (is_owner, is_login) = (matches!(actor, Actor::Device(..)), matches!(kind, Kind::Full | Kind::Unseen));
        match step {
            // The app makes a login of any token that it sets anew, so only logins ask for one.
            Step::Visit(_, Page::Reissuing) | Step::VisitInOutage(_, Page::Reissuing) if kind != Kind::Full => {}
            Step::Visit(_, page) => drop(self.visit(actor, page).await?),
            Step::EnterCode(_) if kind == Kind::AwaitsCode => self.enter_code(actor).await?,
            Step::LogInByToken { is_in_body, .. } if has_ended => {
                let request = |client: &Client| match is_in_body {
                    true => {
                        client.without_tokens().request("/login", Some(json!({ "accessToken": client.access_token() })))
                    }
                    false => client.request("/login", Some(json!({}))),
                };
                self.exchange(actor, None, request).await?;
            }
            Step::Refresh(_) if self.design.refresh_in.is_some() && is_login => {
                self.refresh(actor, holder.login).await?
            }
            Step::Race(_) if self.design.refresh_in.is_some() && is_login => self.race(actor, holder).await?,
            Step::CallBack(_) => self.call_back(&holder).await,
            Step::LogOut(_) if kind != Kind::Impersonation => self.log_out(&holder).await?,
            Step::ChangePassword(_) if is_owner && kind == Kind::Full => {
                self.change_password(actor, holder.login).await?
            }
            Step::LeaveCookie { to, .. } if has_ended => {
                if let Some(other) = self.holders.get_mut(&to) {
                    other
                        .direct
                        .cookies
                        .extend(holder.direct.refresh_token().map(|token| ("remember".to_owned(), token)));
                    other
                        .behind
                        .cookies
                        .extend(holder.behind.refresh_token().map(|token| ("remember".to_owned(), token)));
                }
            }
            Step::Steal(_) if is_owner => {
                let mut copy = holder;
                (copy.direct.device_id, copy.behind.device_id) = ("thief".to_owned(), "thief".to_owned());
                self.holders.insert(Actor::Thief(actor.user()), copy);
            }
            Step::Smuggle(_) if has_ended => self.smuggle(actor, &holder).await?,
            Step::Stranger(_) => {
                let stranger = holder.behind.without_tokens();
                for request in [stranger.refresh(), stranger.logout()] {
                    let response = self.stage.send(&request).await;
                    self.judge(Outcome { users_in_reply: users_in(&response), ..Outcome::default() }, &response)?;
                }
            }
            Step::RevokeToken { while_policy_is_renamed, .. }
                if self.design.has_sessions() && kind != Kind::Impersonation =>
            {
                self.revoke_token(&holder, while_policy_is_renamed).await;
            }
            Step::VisitInOutage(_, page) if self.design.is_on_redis => {
                self.stage.cut_store().await;
                self.visit_in_outage(actor, page).await?;
                self.stage.mend_store().await;
            }
            Step::VisitWithoutDatabase(_) => {
                self.stage.app.lock().has_lost_its_database = true;
                self.visit_in_outage(actor, Page::Data).await?;
                self.stage.app.lock().has_lost_its_database = false;
                // Past the pause of the recheck's breaker.
                self.wait(3);
            }
            Step::WorkOn(_) => {
                for _ in 0..1050 {
                    self.wait(TTL + 60);
                    self.visit(actor, Page::Data).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn log_in(&mut self, actor: Actor) -> Played {
        let Actor::Device(_, 0..TABLET) = actor else { return Ok(()) };
        let body = json!({ "user": self.name(actor.user()) });
        let Holder { mut direct, mut behind, .. } = self.holder_or_new(actor);
        let request = behind.request("/login", Some(body.clone()));
        let response = self.stage.send(&request).await;
        let outcome = Outcome { direct_grants: true, ..self.outcome_of(actor, &response) };
        self.judge(outcome, &response)?;
        direct.take(&self.direct.answer(&direct.request("/login", Some(body))));
        behind.take(&response);
        self.holders.insert(actor, Holder { login: 0, direct, behind });
        self.open(actor, if self.design.second_factor.is_some() { Kind::AwaitsCode } else { Kind::Full });
        Ok(())
    }

    async fn enter_code(&mut self, actor: Actor) -> Played {
        if self.exchange(actor, None, |client| client.request("/code", Some(json!({})))).await? {
            self.open(actor, Kind::Full);
        }
        Ok(())
    }

    async fn visit(&mut self, actor: Actor, page: Page) -> Played<bool> {
        let path = match page {
            Page::Data => "/data",
            Page::Admin => "/admin",
            Page::Settings => "/settings",
            Page::Me => "/me",
            Page::Public => "/public",
            Page::Reissuing => "/page",
        };
        self.exchange(actor, Some(page), |client| client.request(path, None)).await
    }

    async fn visit_in_outage(&mut self, actor: Actor, page: Page) -> Played {
        self.is_in_outage = true;
        self.visit(actor, page).await?;
        self.is_in_outage = false;
        if !self.design.is_on_redis || self.stage.app.lock().has_lost_its_database {
            self.stage.settle().await;
        }
        Ok(())
    }

    async fn refresh(&mut self, actor: Actor, login: usize) -> Played {
        // Only the app's answer names the user of an unseen login. If the store fails just then, that answer arrives
        // even after a revocation, and it is the later steps that must find its tokens dead.
        let unseen = &mut self.ledger.logins[login];
        let is_excused =
            unseen.has_ended && unseen.kind == Kind::Unseen && self.stage.cuts_store_next.load(Ordering::SeqCst);
        if is_excused {
            (unseen.has_ended, unseen.may_have_ended) = (false, true);
        }
        let is_granted = self.exchange(actor, None, Client::refresh).await?;
        self.ledger.logins[login].has_ended |= is_excused;
        let (now, login) = (self.direct.now, &mut self.ledger.logins[login]);
        // A thief may have spent the token, and the gateway does not know that of an unseen login.
        if !is_granted && login.kind == Kind::Full && !login.is_shared {
            login.withdrawn_at.get_or_insert(now);
        }
        login.is_in_doubt |= !is_granted;
        Ok(())
    }

    /// The app alone would let one tab through. Behind the gateway all must get what that one gets.
    async fn race(&mut self, actor: Actor, holder: Holder) -> Played {
        let direct_grants = grants(&self.direct.clone().answer(&holder.direct.refresh()));
        let request = holder.behind.refresh();
        if self.note_refresh(request.clone(), direct_grants) && !direct_grants {
            return Ok(());
        }
        let mut responses = join_all((0..4).map(|_| self.stage.send(&request))).await;
        responses.push(self.stage.send(&request).await);
        for response in &responses {
            self.judge(Outcome { direct_grants, ..self.outcome_for(actor, None, response) }, response)?;
        }
        let holder = self.holders.get_mut(&actor).unwrap();
        if grants(&responses[4]) {
            holder.behind.take(&responses[4]);
            holder.direct.take(&self.direct.answer(&holder.direct.refresh()));
        } else {
            self.ledger.logins[holder.login].is_in_doubt = true;
        }
        Ok(())
    }

    async fn call_back(&mut self, holder: &Holder) {
        let mut service = holder.behind.clone();
        if grants(&self.stage.send(&service.request("/data", None)).await) {
            service.set_access_token(&self.stage.app.lock().last_token);
            self.stage.send(&service.request("/data", None)).await;
        }
    }

    async fn log_out(&mut self, holder: &Holder) -> Played {
        let response = self.stage.send(&holder.behind.logout()).await;
        self.direct.answer(&holder.direct.logout());
        self.ledger.end_by_token(holder.login);
        self.judge(
            Outcome { direct_grants: true, gateway_grants: response.is_success(), ..Outcome::default() },
            &response,
        )
    }

    async fn change_password(&mut self, actor: Actor, own: usize) -> Played {
        if !self.exchange(actor, Some(Page::Data), |client| client.request("/password", Some(json!({})))).await? {
            return Ok(());
        }
        let (now, design) = (self.direct.now, self.design);
        for (_, login) in
            self.ledger.of_user(actor.user()).filter(|(index, _)| *index != own || !design.password_gives_token)
        {
            login.has_ended |= design.has_sessions();
        }
        // The caller has a new token in the same session. A copy of the old one must end with its own life.
        if let Some(thief) = self
            .holders
            .get_mut(&Actor::Thief(actor.user()))
            .filter(|thief| thief.login == own && design.password_gives_token)
        {
            self.ledger.logins[own].is_shared = true;
            thief.login = self.ledger.open(Actor::Thief(actor.user()), Kind::Unseen);
            let copy = &mut self.ledger.logins[thief.login];
            (copy.withdrawn_at, copy.may_have_ended, copy.copy_of) = (Some(now), true, Some(own));
        }
        let own = &mut self.ledger.logins[own];
        if design.password_gives_token {
            (own.withdrawn_at, own.is_in_doubt) = (None, own.is_in_doubt || own.withdrawn_at.is_some());
        }
        Ok(())
    }

    async fn smuggle(&mut self, actor: Actor, holder: &Holder) -> Played {
        let accomplice = format!("accomplice-{}-{}", self.run, self.step);
        let mut client = holder.behind.without_tokens();
        client.take(&self.stage.app.lock().log_in(&accomplice, true));
        let mut request = client.request("/data", None);
        request.headers.insert("authorization".to_owned(), format!("Bearer {}", client.access_token()));
        request.headers.insert("cookie".to_owned(), format!("jwt={}", holder.behind.access_token()));
        let response = self.stage.send(&request).await;
        let mut outcome = self.outcome_for(actor, None, &response);
        outcome.users_in_reply.retain(|user| *user != accomplice);
        self.judge(Outcome { gateway_grants: false, ..outcome }, &response)
    }

    async fn revoke_token(&mut self, holder: &Holder, while_policy_is_renamed: bool) {
        if while_policy_is_renamed {
            self.stage.rename_policy("renamed").await;
        }
        self.stage
            .gateway
            .admin("POST", "/v1/tokens/revoke")
            .json(json!({ "token": holder.behind.access_token() }))
            .await
            .is(204);
        if while_policy_is_renamed {
            self.stage.rename_policy("app").await;
        }
        self.ledger.end_by_token(holder.login);
    }

    /// Sends one request on both sides, and gives whether the gateway's side granted it. `page` is `None` for one that
    /// does not pass a check of the access token.
    async fn exchange(
        &mut self,
        actor: Actor,
        page: Option<Page>,
        request: impl Fn(&Client) -> Request,
    ) -> Played<bool> {
        let Holder { login, direct, behind } = self.holders[&actor].clone();
        let response = self.stage.send(&request(&behind)).await;
        let direct_grants = grants(&self.direct.clone().answer(&request(&direct)));
        let is_retry = self.note_refresh(request(&behind), direct_grants);
        let mut unexpired = self.direct.clone();
        unexpired.ignores_expiry = true;
        let unexpired_response = unexpired.answer(&request(&direct));
        self.follow_waiting_reset().await;
        let (passes, now) = (grants(&unexpired_response), self.direct.now);
        let is_operator_told = self.design.misnames_role && self.stage.gateway.log().contains("no such field");
        let outcome = Outcome {
            direct_grants,
            is_retry,
            renewal_may_grant: page.is_some_and(|page| self.ledger.renewal_may_grant(login, page, passes, now)),
            renewal_must_grant: !is_operator_told
                && page.is_some_and(|page| self.ledger.renewal_must_grant(login, page, passes)),
            ..self.outcome_for(actor, page, &response)
        };
        self.judge(outcome, &response)?;
        let holder = self.holders.get_mut(&actor).unwrap();
        holder.behind.take(&response);
        // The app has not seen a retry, and the direct side has no token to show for it.
        if is_retry && !direct_grants {
            self.holders.remove(&actor);
        } else if grants(&response) {
            self.direct.ignores_expiry = true;
            holder.direct.take(&self.direct.answer(&request(&direct)));
            self.direct.ignores_expiry = false;
        }
        Ok(grants(&response))
    }

    /// Gives whether `request` repeats a refresh that was granted within `relay_grace`.
    fn note_refresh(&mut self, request: Request, is_granted: bool) -> bool {
        let now = self.direct.now;
        let is_retry = self.refreshes.iter().any(|(earlier, at)| *earlier == request && now <= at + RELAY_GRACE);
        if is_granted && request.path == "/refresh" && self.design.rotates {
            self.refreshes.push((request, now));
        }
        is_retry
    }

    fn outcome_for(&self, actor: Actor, page: Option<Page>, response: &Response) -> Outcome {
        let login = self.holders[&actor].login;
        // While nobody can tell whether a token has ended, a public page is shown as to a guest.
        let is_guest = self.is_in_outage && page == Some(Page::Public) && response.is_success();
        Outcome {
            is_revoked: self.ledger.logins[login].has_ended,
            may_be_refused: is_guest || self.ledger.may_be_refused(login, page),
            ..self.outcome_of(actor, response)
        }
    }

    fn outcome_of(&self, actor: Actor, response: &Response) -> Outcome {
        Outcome {
            user: Some(self.name(actor.user())),
            users_in_reply: users_in(response),
            gateway_grants: grants(response),
            gateway_says_outage: response.status == 503
                && response.headers.iter().any(|(name, _)| name == "retry-after"),
            is_in_outage: self.is_in_outage,
            ..Outcome::default()
        }
    }

    fn judge(&mut self, outcome: Outcome, response: &Response) -> Played {
        *match (outcome.gateway_grants, outcome.direct_grants) {
            (true, true) => &mut self.tally.granted,
            (true, false) => &mut self.tally.renewed,
            (false, true) if outcome.is_revoked => &mut self.tally.revoked,
            (false, _) => &mut self.tally.refused,
        } += 1;
        let Some(violation) = outcome.violation() else { return Ok(()) };
        Err(Failure {
            violation,
            step: self.step,
            details: format!("{} {}\n{outcome:?}", response.status, response.body),
        })
    }

    async fn follow_waiting_reset(&mut self) {
        let Some(user) = self.resetting else { return };
        self.stage.settle().await;
        if self.stage.app.lock().resets_after_me.is_none() {
            self.resetting = None;
            self.direct.reset_password_as_second_ends(&self.name(user));
            self.ledger.reset_by_link(user, self.direct.now, true);
        }
    }

    /// For tokens that come from the app by a way that the gateway does not see.
    fn hand_out(&mut self, actor: Actor, kind: Kind, issue: impl Fn(&mut App) -> Response) {
        let mut holder = self.holder_or_new(actor);
        holder.direct.take(&issue(&mut self.direct));
        holder.behind.take(&issue(&mut self.stage.app.lock()));
        self.holders.insert(actor, holder);
        self.open(actor, kind);
    }

    fn holder_or_new(&self, actor: Actor) -> Holder {
        let device_type = if let Actor::Device(_, device) = actor { DEVICE_TYPES[device] } else { "web" };
        let client = Client::new(self.design, &format!("{actor:?}"), device_type);
        self.holders.get(&actor).cloned().unwrap_or(Holder { login: 0, direct: client.clone(), behind: client })
    }

    fn open(&mut self, actor: Actor, kind: Kind) {
        self.holders.get_mut(&actor).unwrap().login = self.ledger.open(actor, kind);
    }

    fn in_both_apps(&mut self, user: usize, change: impl Fn(&mut App, &str)) {
        let name = self.name(user);
        change(&mut self.direct, &name);
        change(&mut self.stage.app.lock(), &name);
    }

    fn wait(&mut self, seconds: i64) {
        self.direct.now += seconds;
        self.stage.set_time(self.direct.now);
    }

    fn name(&self, user: usize) -> String {
        format!("{}-{}", ["ann", "bob"][user], self.run)
    }
}

fn actor_of(step: Step) -> Option<Actor> {
    match step {
        Step::EnterCode(actor)
        | Step::LogInByToken { actor, .. }
        | Step::Visit(actor, _)
        | Step::CallBack(actor)
        | Step::Refresh(actor)
        | Step::Race(actor)
        | Step::LogOut(actor)
        | Step::ChangePassword(actor)
        | Step::LeaveCookie { from: actor, .. }
        | Step::Steal(actor)
        | Step::Smuggle(actor)
        | Step::Stranger(actor)
        | Step::RevokeToken { actor, .. }
        | Step::VisitInOutage(actor, _)
        | Step::VisitWithoutDatabase(actor)
        | Step::WorkOn(actor) => Some(actor),
        _ => None,
    }
}

/// Every answer of the app's to a user names that user.
fn grants(response: &Response) -> bool {
    response.is_success() && response.body["user"].is_string()
}

fn users_in(response: &Response) -> Vec<String> {
    let text = format!("{:?} {}", response.headers, response.body);
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && !"-_.".contains(character));
    let tokens = words.filter(|word| word.starts_with("eyJ")).map(|token| claims_of(token)["sub"].clone());
    tokens.chain([response.body["user"].clone()]).filter_map(|user| user.as_str().map(str::to_owned)).collect()
}
