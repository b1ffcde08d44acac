//! Browser sign-in: the gateway as a client of an OpenID provider.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::checker::Checker;
use super::header_text::check_challenge_word;
use super::policy::{DEFAULT_POLICY, Dpop, Policies, Scheme};
use super::problem::{At, Problem};
use super::secret::Secret;
use super::trust::Trust;

const DEFAULT_SCOPES: [&str; 3] = ["openid", "email", "profile"];

/// The safety of the flow rests on these, or the gateway reads the answer by them.
const OWN_PARAMS: [&str; 12] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "max_age",
    "nonce",
    "redirect_uri",
    "request",
    "request_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignInClient {
    pub id: String,
    pub secret: Secret,
    pub scopes: Vec<String>,
    pub policy: String,
    /// Added to the authorization request.
    pub params: BTreeMap<String, String>,
    /// How an ID token names its user and its login.
    pub id_tokens: Arc<Trust>,
}

/// The client as an issuer's table writes it.
pub(super) struct SignInSettings<'a> {
    pub id: &'a str,
    pub secret: Option<&'a Secret>,
    pub scopes: &'a [String],
    pub policy: Option<&'a str>,
    pub params: &'a BTreeMap<String, String>,
    pub has_discovery: bool,
}

impl SignInSettings<'_> {
    pub fn check(
        self,
        checker: &mut Checker,
        at: &At,
        issuer: &Trust,
        policies: &Policies,
    ) -> Result<SignInClient, Problem> {
        at.key("client_id").require(!self.id.is_empty(), "this is empty", "give the id that the provider assigned")?;
        at.key("client_id").require(
            self.has_discovery,
            "sign-in finds the provider's endpoints in its discovery document",
            "set `discovery_url` in place of the other source of keys",
        )?;
        let Some(mut secret) = self.secret.cloned() else {
            let remedy = "register the gateway as a confidential client, and add its `client_secret`";
            return Err(at.key("client_id").problem("`client_secret` is missing", remedy));
        };
        secret.resolve_text(checker, &at.key("client_secret"))?;
        for name in self.params.keys() {
            at.key("sign_in_params").key(name).require(
                !OWN_PARAMS.contains(&name.as_str()),
                "the gateway sets this parameter itself",
                "remove it; `scopes` and a route's `step_up` set `scope` and `max_age`",
            )?;
        }
        let id_tokens = Trust {
            name: issuer.name.clone(),
            audience: vec![self.id.to_owned()],
            subject_claim: issuer.subject_claim.clone(),
            other_subject_claims: issuer.other_subject_claims.clone(),
            subject_prefix: issuer.subject_prefix.clone(),
            session_claims: issuer.session_claims.clone(),
            ..Trust::default()
        };
        Ok(SignInClient {
            id: self.id.to_owned(),
            secret,
            scopes: self.check_scopes(&at.key("scopes"))?,
            policy: self.check_policy(&at.key("sign_in_policy"), policies)?,
            params: self.params.clone(),
            id_tokens: Arc::new(id_tokens),
        })
    }

    fn check_scopes(&self, at: &At) -> Result<Vec<String>, Problem> {
        if self.scopes.is_empty() {
            return Ok(DEFAULT_SCOPES.map(str::to_owned).into());
        }
        // Providers' manuals write scopes in one string.
        let scopes: Vec<String> =
            self.scopes.iter().flat_map(|scopes| scopes.split_whitespace()).map(str::to_owned).collect();
        scopes.iter().try_for_each(|scope| check_challenge_word(scope, at))?;
        at.require(
            scopes.iter().any(|scope| scope == "openid"),
            "without the scope `openid` the provider sends no ID token",
            "add \"openid\"",
        )?;
        Ok(scopes)
    }

    fn check_policy(&self, at: &At, policies: &Policies) -> Result<String, Problem> {
        let name = self.policy.unwrap_or(DEFAULT_POLICY);
        at.require_known("policies", name, policies.keys())?;
        at.require(
            policies.get(name).is_some_and(|policy| {
                policy.scheme == Scheme::Sliding && policy.dpop == Dpop::Off && !policy.keep_client_token
            }),
            &format!("sign-in needs a `sliding` policy without DPoP or keep_client_token, and `{name}` is not one"),
            "add a table such as [policies.browser], and name it in sign_in_policy",
        )?;
        Ok(name.to_owned())
    }
}
