//! Narrowing a token's scope, and keeping it narrow in every token that is made from it.

use serde::{Deserialize, Serialize};

use super::claims::Claims;
use super::id::Id;
use crate::config::Recheck;

/// Only a narrowed token has it. Without it, a step-up or a recheck would bring back the session's whole scope.
pub const SCOPE_LIMIT_CLAIM: &str = "tokenward_scope";

const SCOPE_CLAIMS: [&str; 2] = ["scope", "scp"];

#[derive(Serialize, Deserialize)]
struct ScopeLimit {
    within: Vec<String>,
    /// The digest of the rechecked claims before the cut, since a narrower scope does not make a token outdated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rechecked: Option<Id>,
}

impl Claims {
    /// Notes the limit and leaves the cut to `keep_scope_limit`.
    pub fn limit_scope(&mut self, wanted: &[String]) {
        self.set(SCOPE_LIMIT_CLAIM, &ScopeLimit { within: wanted.to_vec(), rechecked: None });
    }

    pub fn has_scope_beyond(&self, wanted: &[String]) -> bool {
        SCOPE_CLAIMS.iter().flat_map(|name| self.scopes_in(name)).any(|scope| !wanted.contains(&scope))
    }

    /// For claims over which newer ones have just been laid.
    pub fn keep_scope_limit(&mut self, recheck: Option<&Recheck>) {
        let Some(mut limit) = self.scope_limit() else { return };
        limit.rechecked = recheck.map(|recheck| self.digest(recheck.claims.keys().map(String::as_str)));
        self.cut_scope(&limit.within);
        self.set(SCOPE_LIMIT_CLAIM, &limit);
    }

    /// What a session's last recheck is compared with.
    pub fn rechecked_digest(&self, recheck: &Recheck) -> Id {
        let before_cut = self.scope_limit().and_then(|limit| limit.rechecked);
        before_cut.unwrap_or_else(|| self.digest(recheck.claims.keys().map(String::as_str)))
    }

    fn scope_limit(&self) -> Option<ScopeLimit> {
        serde_json::from_str(self.get(SCOPE_LIMIT_CLAIM)?).ok()
    }

    /// Each claim keeps its shape, which is the one that the services read.
    fn cut_scope(&mut self, within: &[String]) {
        for name in SCOPE_CLAIMS {
            let mut scopes = self.scopes_in(name);
            scopes.retain(|scope| within.contains(scope));
            match self.get(name).map(|json| json.starts_with('[')) {
                Some(true) => self.set(name, &scopes),
                Some(false) => self.set(name, &scopes.join(" ")),
                None => {}
            }
        }
    }

    fn scopes_in(&self, name: &str) -> Vec<String> {
        if let Some(words) = self.text(name) {
            return words.split(' ').filter(|word| !word.is_empty()).map(str::to_owned).collect();
        }
        let values: Vec<serde_json::Value> =
            self.get(name).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        values.iter().filter_map(|value| value.as_str()).map(str::to_owned).collect()
    }
}
