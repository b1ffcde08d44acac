//! Checking a token: is it genuine, does its session live, and does it meet the route's rules?

pub mod acceptance;
pub mod advice;
pub mod auth_center;
pub mod authenticate;
pub mod center_watch;
pub mod client;
pub mod diagnosis;
pub mod dpop;
pub mod foreign_token;
pub mod identity;
pub mod inspect;
pub mod own_token;
pub mod provider_claims;
pub mod route_rules;
pub mod stray_token;
pub mod stream;
pub mod token_cache;
pub mod verified;
pub mod verify;
