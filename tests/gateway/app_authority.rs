//! In front of an app that has its own login, the gateway is never less safe than the app alone.

mod memory;
mod sharing;
