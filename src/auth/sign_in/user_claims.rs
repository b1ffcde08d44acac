//! From all that a provider says of a user to the few claims that the session keeps.

use serde_json::Value;
use serde_json::value::RawValue;

use crate::auth::checking::route_rules::OMITTED_CLAIMS;
use crate::config::{ClaimRule, NamedClaims};
use crate::token::{Claims, describes_user};

/// Adds what only the userinfo endpoint says. The ID token is signed, and so goes first.
pub fn add_userinfo(claims: &mut Claims, userinfo: &Claims) {
    // One source's word that an address is verified says nothing of the other's address.
    let is_other_email = claims.get("email").is_some() && claims.text("email") != userinfo.text("email");
    if claims.get("email").is_none() {
        claims.remove(&["email_verified"]);
    }
    for name in userinfo.names().filter(|name| describes_user(name)) {
        let is_wanted = claims.get(name).is_none() && !(is_other_email && name == "email_verified");
        if let Some(json) = userinfo.get(name).filter(|_| is_wanted) {
            claims.set_json(name, json);
        }
    }
}

/// Those of the named claims that `userinfo` has.
pub fn names_in(userinfo: &Claims, named: &NamedClaims) -> Vec<String> {
    let mut names: Vec<String> = named.kept().filter(|path| userinfo.find(path).is_some()).map(str::to_owned).collect();
    names.sort();
    names.dedup();
    names
}

/// A nested claim is kept under its whole path, which rules and headers find just the same.
pub fn keep_named(all: &Claims, named: &NamedClaims) -> Claims {
    let mut kept = Claims::default();
    for path in named.kept().filter(|path| describes_user(path)) {
        let Some(json) = all.find(path) else { continue };
        match named.judged.get(path).filter(|_| !named.whole.contains(path)).and_then(|rules| matching(json, rules)) {
            Some(elements) => kept.set(path, &elements),
            None => kept.set_json(path, json),
        }
    }
    // Services take this claim for proof of who the user is.
    if all.is_email_verified() == Some(false) {
        kept.remove(&["email"]);
    }
    kept.copy_from(all, &[OMITTED_CLAIMS]);
    kept
}

/// The elements of a list that meet one of the rules. `None` for anything but a list.
fn matching<'a>(json: &'a str, rules: &[ClaimRule]) -> Option<Vec<&'a RawValue>> {
    let mut elements: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    elements.retain(|element| {
        serde_json::from_str::<Value>(element.get()).is_ok_and(|value| rules.iter().any(|rule| rule.is_met_by(&value)))
    });
    Some(elements)
}
