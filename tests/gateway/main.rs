//! Tests of the built binary, by behaviour. They share one binary, which links once.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod harness;

mod apps;
mod browser;
mod center;
mod chaos;
mod commands;
mod cookies;
mod devices;
mod dpop;
mod embedded;
mod fleet;
mod formats;
mod forward_auth;
mod glewlwyd;
mod key_sets;
mod keys;
mod layout;
mod lifecycle;
mod lifetimes;
mod limits;
mod logins;
mod manual;
mod observe;
mod provider;
mod recheck;
mod relay;
mod revocation;
mod routing;
mod schemes;
mod sliding;
mod startup;
mod step_up;
mod stores;
mod streams;
mod successors;
mod telemetry;
mod tls;
mod tokens;
mod upgrade;
mod upstreams;
