//! The gateway's own endpoints and the admin API, as plain `http` types in and out.

mod account;
mod admin;
mod admin_users;
mod browser;
mod carriers;
mod cookies;
mod health;
mod incoming;
mod oauth;
mod params;
mod public;
mod reply;
mod resource_metadata;
mod views;
pub mod web;

pub use admin::admin;
pub use browser::navigation::answer_person;
pub use carriers::{Carrier, has_unchecked_token, join_scheme, query_with_token, subprotocols_with_token};
#[cfg(any(fuzzing, test))]
pub use cookies::cookie_values;
pub use cookies::{cookie_pairs, cookie_text, drop_unproven_cookie, token_headers};
pub use health::health;
pub use incoming::{Caller, Incoming};
pub use params::Params;
pub use public::Endpoint;
pub use reply::{Reply, content, empty, grant_refusal, json, redirect, refusal};
pub use resource_metadata::{described_resource, metadata_reply, point_to_metadata};
