//! Commands and start-up.

mod admin_client;
mod admin_commands;
mod check;
mod commands;
mod data_dir;
mod demo;
mod failure;
mod init;
mod known_store;
mod last_terms;
mod output;
mod pinned_tls;
mod reload;
mod runtime;
mod sample_token;
mod serve;
mod sockets;
mod span_export;
mod store_copy;
mod token_argument;
mod upgrade;
mod user_commands;

pub use commands::run;
