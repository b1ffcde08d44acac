//! The command line, and which function each command runs.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::failure::Failure;
use super::runtime::start_runtime;
use super::{admin_commands, check, demo, init, output, serve, store_copy, user_commands};
use crate::config::Config;

#[derive(Parser)]
#[command(name = "tokenward", version, about = "An API gateway that checks, renews and revokes tokens")]
#[command(after_help = "Start here:\n  \
    tokenward demo     Try the gateway with example services; it needs no config\n  \
    tokenward init     Write gateway.toml for your own service\n  \
    tokenward check    Find mistakes in gateway.toml\n  \
    tokenward serve    Run the gateway\n\n\
    Run `tokenward help COMMAND` to see the options of a command.")]
struct Arguments {
    /// The config file [default: gateway.toml]
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve {
        /// Replace a running gateway without downtime: start this, then send SIGQUIT to the old process
        #[arg(short, long)]
        upgrade: bool,
    },
    /// Check the config file
    Check {
        /// Also test the connections to the store, key sets, auth center and upstreams
        #[arg(long)]
        connect: bool,
    },
    /// Run the gateway in front of built-in example services
    Demo {
        /// Use any free ports instead of the default ones
        #[arg(long)]
        free_ports: bool,
    },
    /// Write a short config file to start from
    Init(init::Options),
    /// List, recheck and end sessions
    Sessions(admin_commands::Call<user_commands::Sessions>),
    /// Suspend and resume users
    Users(admin_commands::Call<user_commands::Users>),
    /// List, rotate and delete signing keys
    Keys(admin_commands::Call<admin_commands::Keys>),
    /// Inspect, issue and revoke tokens
    Token(admin_commands::Call<admin_commands::Token>),
    /// Copy the gateway's data to another store, such as from SQLite to Redis
    #[command(subcommand)]
    Store(store_copy::StoreCommand),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `tokenward` command with the process's arguments.
pub fn run() -> ExitCode {
    // Two providers are compiled in, and rustls picks neither by itself.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let arguments = Arguments::parse();
    let outcome = dispatch(arguments.command, arguments.config.as_deref());
    crate::telemetry::flush_logs();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(message)) => {
            output::complain(format_args!("error: {message}"));
            ExitCode::FAILURE
        }
    }
}

fn dispatch(command: Command, named: Option<&Path>) -> Result<(), Failure> {
    let path = named.unwrap_or(Path::new("gateway.toml"));
    match command {
        Command::Serve { upgrade } => serve::run(Config::load(path)?, upgrade),
        Command::Check { connect } => start_runtime(1)?.block_on(check::run(Config::load(path)?, connect)),
        Command::Demo { free_ports } => demo::run(named, free_ports),
        Command::Init(options) => init::run(path, &options),
        Command::Sessions(call) => start_runtime(1)?.block_on(call.run(path)),
        Command::Users(call) => start_runtime(1)?.block_on(call.run(path)),
        Command::Keys(call) => start_runtime(1)?.block_on(call.run(path)),
        Command::Token(call) => start_runtime(1)?.block_on(call.run(path)),
        Command::Store(command) => start_runtime(1)?.block_on(command.run(path)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tokenward", &mut script);
            output::say(String::from_utf8_lossy(&script));
            Ok(())
        }
    }
}
