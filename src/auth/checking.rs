//! Checking a token: is it genuine, does its session live, and does it meet the route's rules?

pub mod authenticate;
pub mod client;
pub mod dpop;
pub mod foreign_token;
pub mod identity;
pub mod inspect;
pub mod provider_claims;
pub mod route_rules;
pub mod token_cache;
pub mod verified;
pub mod verify;
