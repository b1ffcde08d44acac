//! In front of an app that has its own login, the gateway is never less safe than the app alone.

mod app;
mod ended_tokens;
mod guesses;
mod memory;
mod outages;
mod renewal;
mod revocation;
mod sharing;
mod warnings;
