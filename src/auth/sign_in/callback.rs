//! A browser is back from the provider: its code is traded for tokens, and those open a session.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::flow::{FLOW_LIFE, Flow, provider_down};
use super::id_token::{IdToken, subject_digest, unusable_id_token};
use super::provider_tokens::TokenKind;
use super::user_claims::{add_userinfo, keep_named, names_in};
use crate::auth::checking::client::Client;
use crate::auth::checking::route_rules::{check_signed_in_claims, meets_step_up};
use crate::auth::checking::verified::{Verified, VerifiedBy};
use crate::auth::lifecycle::draft::Draft;
use crate::auth::lifecycle::successor::Issued;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE};
use crate::config::NamedClaims;
use crate::issuer::{Provider, ProviderTokens, Userinfo};
use crate::session::{Denial, Link, Login, ProviderLogin, Return};
use crate::store::{StoreKey, Write};
use crate::token::{AUTHENTICATION_CLAIMS, Claims, Id};

/// The query of the provider's redirect, and the browser that has brought it.
pub struct Callback<'a> {
    pub flow: &'a Flow,
    pub code: &'a str,
    pub iss: Option<&'a str>,
    pub client: Client<'a>,
    /// The live session whose cookie the browser has.
    pub holds: Option<Id>,
}

pub enum SignIn {
    Done(Box<Issued>),
    /// The provider has left out `offline_access`, as it may without `prompt=consent` (Core section 11).
    NeedsConsent,
}

/// What the provider has said of the user.
struct Profile {
    /// The ID token, with the userinfo endpoint's claims added.
    token: Verified,
    login: ProviderLogin,
}

impl Auth {
    pub async fn finish_sign_in(&self, callback: &Callback<'_>) -> Result<SignIn, Refusal> {
        let provider = self.provider(&callback.flow.errand.issuer)?;
        let outcome = self.sign_in_at(provider, callback).await;
        match &outcome {
            Ok(SignIn::Done(_)) => self.count_sign_in(provider.name(), "ok"),
            Ok(SignIn::NeedsConsent) => {}
            Err(refusal) if refusal.is_outage() => self.count_sign_in(provider.name(), "error"),
            Err(refusal) => self.report_refused_sign_in(provider.name(), &refusal.description),
        }
        outcome
    }

    /// `cause` must hold nothing that a client chose.
    pub fn report_refused_sign_in(&self, issuer: &str, cause: &str) {
        if self.peers.provider(issuer).is_some() {
            self.count_sign_in(issuer, "refused");
            tracing::info!(issuer, cause, "a sign-in was refused");
        }
    }

    fn count_sign_in(&self, issuer: &str, outcome: &str) {
        self.node.metrics.sign_ins.with_label_values(&[issuer, outcome]).inc();
    }

    async fn sign_in_at(&self, provider: &Provider, callback: &Callback<'_>) -> Result<SignIn, Refusal> {
        let errand = &callback.flow.errand;
        let tokens = self.redeem_once(provider, callback).await?;
        let has_offline = |scopes: &str| scopes.split(' ').any(|scope| scope == "offline_access");
        let was_denied_offline = tokens.refresh_token.is_none()
            && provider.client.scopes.iter().any(|scope| has_offline(scope))
            && tokens.scope.as_deref().is_some_and(|granted| !has_offline(granted));
        if was_denied_offline && !errand.asks_consent && !provider.client.params.contains_key("prompt") {
            return Ok(SignIn::NeedsConsent);
        }
        if errand.asks_consent && tokens.refresh_token.is_some() {
            provider.needs_consent.store(true, Ordering::Relaxed);
        }

        let named = self.config.sign_in_claims.get(provider.name()).ok_or(Denial::NoSession)?;
        let profile = self.read_profile(provider, callback.flow, &tokens, named).await?;
        let claims = &profile.token.claims;
        check_signed_in_claims(claims, provider.keys.config.trust.claims.iter())?;
        // The route would send the browser straight back, again and again.
        if let Some(demand) = &errand.step_up {
            let leeway = self.config.tokens.leeway.ms();
            let authenticated_at = profile.token.presented.auth_time();
            if !meets_step_up(claims, authenticated_at, &demand.acr, demand.max_age + leeway, leeway) {
                let cause = "the provider's answer lacks the `acr` or the recent `auth_time` that this page needs";
                return Err(Reason::InsufficientScope.because(cause));
            }
        }
        self.open_signed_in(provider, callback, profile, named).await.map(|issued| SignIn::Done(Box::new(issued)))
    }

    /// A provider that gets a code twice revokes what it gave the first time (RFC 6749 section 4.1.2). So a repeat,
    /// such as the browser's back button causes, never reaches it.
    async fn redeem_once(&self, provider: &Provider, callback: &Callback<'_>) -> Result<ProviderTokens, Refusal> {
        let flow = callback.flow;
        let endpoints =
            provider.keys.sign_in_endpoints().await.map_err(|cause| provider_down(provider, "discovery", &cause))?;
        // RFC 9207 section 2.4: another provider's code must not be sent to this one.
        let is_from_provider = match callback.iss {
            Some(iss) => provider.keys.iss().is_some_and(|expected| expected == iss),
            None => !endpoints.names_itself_in_answers,
        };
        if !is_from_provider {
            return Err(Reason::SignInFailed.because("the answer's `iss` is missing or names another provider"));
        }
        let used = || Reason::SignInFailed.because("this sign-in has been used already");
        let receipt = StoreKey::of("proof", Id::of(&[b"sign-in", flow.verifier.as_bytes()]));
        let Some(_turn) = self.node.redeeming.enter(flow.nonce) else { return Err(used()) };
        if self.node.store.is_claimed(&receipt).await? {
            return Err(used());
        }
        let redeemed = provider.redeem(callback.code, &flow.verifier, &self.redirect_uri(&flow.errand)).await;
        let Some(tokens) = redeemed.map_err(|cause| provider_down(provider, "code", &cause))? else {
            return Err(Reason::SignInFailed.because("the provider refuses the code, which may have expired"));
        };
        // Only now, so that nobody can fill the store without signing in.
        let is_first = self.node.store.claim(&receipt, clock::duration(FLOW_LIFE + MINUTE)).await?;
        if is_first { Ok(tokens) } else { Err(used()) }
    }

    async fn read_profile(
        &self,
        provider: &Provider,
        flow: &Flow,
        tokens: &ProviderTokens,
        named: &NamedClaims,
    ) -> Result<Profile, Refusal> {
        let text = tokens.id_token.as_deref().ok_or_else(|| unusable_id_token("there is none"))?;
        let IdToken { mut claims, subject, expires_at, key } = self.verify_id_token(provider, text).await?;
        let now = clock::now();
        if claims.text("nonce").as_deref() != Some(&flow.nonce.to_string()) {
            return Err(unusable_id_token("its `nonce` is not this sign-in's"));
        }
        if now >= expires_at + self.config.tokens.leeway.ms() {
            return Err(unusable_id_token("it has expired"));
        }
        claims.set("scope", &tokens.scope.clone().unwrap_or_else(|| provider.client.scopes.join(" ")));
        let userinfo_claims = self.complete_from_userinfo(provider, tokens, &mut claims, named).await?;

        let trust = &provider.client.id_tokens;
        let names_user_by_email =
            trust.subject_claims().find(|claim| claims.text(claim).is_some()).is_some_and(|claim| claim == "email");
        if names_user_by_email && !claims.has_trustworthy_email() {
            return Err(Reason::InsufficientScope.because("the provider has not verified the user's email address"));
        }
        let accepted = self.accept(Id::of(&[text.as_bytes()]), claims, trust, VerifiedBy::Key(key), now).await;
        let token = accepted.map_err(|refusal| match refusal.is_outage() {
            true => refusal,
            false => unusable_id_token(refusal.description),
        })?;
        let seal = |kind, text: &str| self.seal_provider_token(kind, &token.subject, text);
        let login = ProviderLogin {
            subject,
            access_token: seal(TokenKind::Access, &tokens.access_token)?,
            id_token: seal(TokenKind::Id, text)?,
            refresh_token: tokens.refresh_token.as_deref().map(|text| seal(TokenKind::Refresh, text)).transpose()?,
            expires_at: tokens.expires_at.or(tokens.refresh_token.is_none().then_some(expires_at)),
            userinfo_claims,
            has_unspent_refresh: false,
            is_refreshing: false,
        };
        Ok(Profile { token, login })
    }

    /// Gives what `ProviderLogin::userinfo_claims` should be.
    async fn complete_from_userinfo(
        &self,
        provider: &Provider,
        tokens: &ProviderTokens,
        claims: &mut Claims,
        named: &NamedClaims,
    ) -> Result<Option<Vec<String>>, Refusal> {
        match provider.userinfo(&tokens.access_token).await {
            // Core section 5.3.2.
            Ok(Userinfo::Claims(userinfo)) if subject_digest(&userinfo) != subject_digest(claims) => {
                Err(Reason::SignInFailed.because("the provider's userinfo is about another user than its ID token"))
            }
            Ok(Userinfo::Claims(userinfo)) => {
                add_userinfo(claims, &userinfo);
                Ok(Some(names_in(&userinfo, named)))
            }
            Ok(Userinfo::Refused | Userinfo::Absent) => Ok(None),
            Err(cause) => {
                let refusal = provider_down(provider, "userinfo", &cause);
                let has_all = named.needed().all(|path| claims.find(path).is_some());
                if has_all { Ok(Some(Vec::new())) } else { Err(refusal) }
            }
        }
    }

    async fn open_signed_in(
        &self,
        provider: &Provider,
        callback: &Callback<'_>,
        profile: Profile,
        named: &NamedClaims,
    ) -> Result<Issued, Refusal> {
        let (Profile { token, login: provider_login }, client) = (profile, &callback.client);
        let policy = self.config.policies.get(&provider.client.policy).ok_or(Denial::NoSession)?;
        let mut claims = keep_named(&token.claims, named);
        claims.copy_from(&token.claims, &AUTHENTICATION_CLAIMS);

        let claimed_type =
            provider.keys.config.trust.device_type_claim.as_ref().and_then(|name| token.claims.text(name));
        let device_type = policy.browser_device_type(claimed_type.as_deref(), client.user_agent);
        let mut login = Login::new(Id::random(), device_type, client.device);
        login.exchanged = token.presented.link().filter(|link| matches!(link, Link::Sid(_)));
        login.issuer = Some(provider.name().to_owned());
        login.key = Some(self.signer()?.id.clone());
        login.claims = Some(Arc::new(claims.clone()));
        let session = login.signed_in_session(provider_login, policy, clock::now());
        let sign = |grant| self.sign_access(&Draft::new(&token.subject, claims.clone(), policy, &grant), grant);
        // Signed first: a token that turns out too large must not have replaced anybody.
        sign(session.grant())?;

        let browser = Return { left_at: callback.flow.began_at, holds: callback.holds };
        let opened = self.change(&token.subject, Write::Grant, Via::SignIn, |change| {
            self.set_aside_unusable(change);
            change.sign_in(session.clone(), browser, policy)
        });
        let mut issued = sign(opened.await?.0?)?;
        self.confirm_key(&token.subject, issued.grant.session, &issued).await?;
        self.invite_device(&token.subject, policy, &mut issued)?;
        Ok(issued)
    }
}
