//! Judges one request by what the app alone does with it. It is pure, so that it can be shown to catch each kind.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    LessSafe,
    Crossed,
    Broken,
    NotRevoked,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// `None` for a stranger.
    pub user: Option<String>,
    /// The users whose data or tokens the gateway's reply holds.
    pub users_in_reply: Vec<String>,
    pub direct_grants: bool,
    pub gateway_grants: bool,
    /// A 503 with `Retry-After`.
    pub gateway_says_outage: bool,
    /// The login has surely been logged out, replaced or revoked.
    pub is_revoked: bool,
    /// The device policy, a revocation or a theft may explain a refusal.
    pub may_be_refused: bool,
    pub is_in_outage: bool,
    /// Only its expiry speaks against the token, and the app has not said no for longer than one token's life.
    pub renewal_may_grant: bool,
    /// The very same refresh request was granted within `relay_grace`, so this may be a retry after a lost reply.
    pub is_retry: bool,
    /// Nothing at all has happened to the login, and the config promises to renew it.
    pub renewal_must_grant: bool,
}

impl Outcome {
    pub fn violation(&self) -> Option<Violation> {
        let is_excused = self.is_revoked || self.may_be_refused || (self.is_in_outage && self.gateway_says_outage);
        if self.users_in_reply.iter().any(|user| Some(user) != self.user.as_ref()) {
            Some(Violation::Crossed)
        } else if self.is_revoked && (self.gateway_grants || !self.users_in_reply.is_empty()) {
            Some(Violation::NotRevoked)
        } else if self.gateway_grants && !self.direct_grants && !self.renewal_may_grant && !self.is_retry {
            Some(Violation::LessSafe)
        } else if !self.gateway_grants && (self.direct_grants || self.renewal_must_grant) && !is_excused {
            Some(Violation::Broken)
        } else {
            None
        }
    }
}

#[test]
fn each_kind_is_caught_and_each_excuse_covers_only_its_own() {
    let names = |users: &[&str]| users.iter().map(|user| (*user).to_owned()).collect();
    let refused = Outcome { user: Some("ann".to_owned()), ..Outcome::default() };
    let granted = Outcome { gateway_grants: true, users_in_reply: names(&["ann"]), ..refused.clone() };
    let (agreed, broken) =
        (Outcome { direct_grants: true, ..granted.clone() }, Outcome { direct_grants: true, ..refused.clone() });
    let cases = [
        (refused.clone(), None),
        (agreed.clone(), None),
        (granted.clone(), Some(Violation::LessSafe)),
        (Outcome { may_be_refused: true, is_in_outage: true, ..granted.clone() }, Some(Violation::LessSafe)),
        (Outcome { renewal_may_grant: true, ..granted.clone() }, None),
        (Outcome { users_in_reply: names(&["ann", "bob"]), ..agreed.clone() }, Some(Violation::Crossed)),
        (Outcome { is_retry: true, ..granted.clone() }, None),
        (Outcome { is_retry: true, is_revoked: true, ..granted.clone() }, Some(Violation::NotRevoked)),
        (Outcome { user: None, ..agreed.clone() }, Some(Violation::Crossed)),
        (Outcome { is_revoked: true, renewal_may_grant: true, ..agreed.clone() }, Some(Violation::NotRevoked)),
        (Outcome { is_revoked: true, gateway_grants: false, ..agreed }, Some(Violation::NotRevoked)),
        (broken.clone(), Some(Violation::Broken)),
        (Outcome { renewal_must_grant: true, ..refused }, Some(Violation::Broken)),
        (Outcome { is_revoked: true, ..broken.clone() }, None),
        (Outcome { is_in_outage: true, ..broken.clone() }, Some(Violation::Broken)),
        (Outcome { gateway_says_outage: true, ..broken.clone() }, Some(Violation::Broken)),
        (Outcome { is_in_outage: true, gateway_says_outage: true, ..broken }, None),
    ];
    for (outcome, violation) in cases {
        assert_eq!(outcome.violation(), violation, "{outcome:?}");
    }
}
