//! An API gateway that checks, renews and revokes tokens. The binary is the product: the library exports only its entry point.

mod api;
mod auth;
mod cli;
mod clock;
mod config;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod issuer;
mod listener;
mod proxy;
mod route;
mod session;
mod store;
mod telemetry;
mod token;
mod upstream;

pub use cli::run;
