//! `tokenward init`: a short config that works as it is.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use clap::Args;

use super::failure::Failure;
use super::output::say;
use crate::config::{Config, Source};

#[derive(Args)]
pub struct Options {
    /// How tokens are renewed; docs/schemes.md compares them
    #[arg(long, default_value = "sliding", value_parser = ["sliding", "dual", "dual-bound", "single-blacklist", "single"])]
    scheme: String,
    /// The service to stand in front of
    #[arg(long, default_value = "127.0.0.1:3000", value_name = "HOST:PORT")]
    upstream: String,
}

pub fn run(path: &Path, options: &Options) -> Result<(), Failure> {
    let text = config_text(options);
    Config::parse(Source::new(path.to_owned(), &text))?;
    let file = OpenOptions::new().write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|cause| match cause.kind() {
        ErrorKind::AlreadyExists => Failure::new(
            format!("{} exists, and was left as it is", path.display()),
            "move it away, or name another file with --config",
        ),
        _ => Failure::new(format!("cannot write {}: {cause}", path.display()), "name another file with --config"),
    })?;
    let flag = if path == Path::new("gateway.toml") { String::new() } else { format!(" --config {}", path.display()) };
    let device = if options.scheme == "dual-bound" { " --device-id laptop" } else { "" };
    say(format_args!(
        "Wrote {}. Next:\n  tokenward serve{flag}\n  tokenward token issue alice{device}{flag}   # a first token, in another terminal",
        path.display()
    ));
    Ok(())
}

fn config_text(Options { scheme, upstream }: &Options) -> String {
    let renewal = match scheme.as_str() {
        "sliding" => "A response carries X-New-Token when the token is near its end.",
        "dual" => "Clients trade their one-time refresh token at POST /auth/token.",
        "dual-bound" => "Clients send X-Device-Id, and trade their one-time refresh token at POST /auth/token.",
        "single-blacklist" => "Clients trade their token at POST /auth/renew before it expires.",
        _ => "Clients renew at POST /auth/renew. These tokens cannot be revoked.",
    };
    let upstream = serde_json::Value::from(upstream.as_str());
    format!(
        r#"[server]
listen = "127.0.0.1:8080"

# {renewal}
[policies.default]
scheme = "{scheme}"

[upstreams.app]
servers = [{upstream}]

# Your service checks the password here, and answers with the header X-Auth-Subject: <user id>.
[[routes]]
path = "/login"
upstream = "app"
auth = "none"
login = "default"
rate_limit = {{ per_address = "30/1m" }}

# Everything else needs a token. Your service gets X-User-Id.
[[routes]]
path = "/"
upstream = "app"
"#
    )
}
