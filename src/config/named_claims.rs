//! The claims that the config asks for by name. A session from a sign-in keeps no others, so its cookie stays small.

use std::collections::{BTreeMap, BTreeSet};

use super::claim_rule::{ClaimRule, ClaimRules};
use super::route::Route;

/// What apps usually show of a user.
const USUAL: [&str; 4] = ["email", "email_verified", "name", "preferred_username"];

#[derive(Clone, Debug, Default)]
pub struct NamedClaims {
    /// Passed on as they are.
    pub whole: BTreeSet<String>,
    /// Only judged. Of a list, just the elements that meet one of the rules matter.
    pub judged: BTreeMap<String, Vec<ClaimRule>>,
}

impl NamedClaims {
    pub(super) fn of_routes(routes: &[Route]) -> Self {
        let mut named = Self::default();
        for route in routes {
            named.whole.extend(route.claim_headers.values().cloned());
            if !route.scopes.is_empty() {
                named.whole.insert("scope".to_owned());
            }
            named.add_rules(&route.claims);
        }
        named
    }

    pub(super) fn add_rules(&mut self, rules: &ClaimRules) {
        for (name, rule) in rules {
            let known = self.judged.entry(name.clone()).or_default();
            if !known.contains(rule) {
                known.push(rule.clone());
            }
        }
    }

    /// Those that some setting names.
    pub fn needed(&self) -> impl Iterator<Item = &str> {
        self.whole.iter().chain(self.judged.keys()).map(String::as_str)
    }

    pub fn kept(&self) -> impl Iterator<Item = &str> {
        self.needed().chain(USUAL)
    }
}
