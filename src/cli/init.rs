//! `tokenward init`: a short config that works as it is.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use clap::Args;

use super::failure::Failure;
use super::output::{printable, say};
use super::runtime::start_runtime;
use super::sample_token::{KeySource, Sample};
use super::token_argument::read_token;
use crate::config::{Config, Source, quoted};

#[derive(Args)]
pub struct Options {
    /// How tokens are renewed; docs/schemes.md compares them
    #[arg(long, default_value = "sliding", value_parser = ["sliding", "dual", "dual-bound", "single-blacklist", "single"])]
    scheme: String,
    /// The address of your service, to which the gateway forwards requests
    #[arg(long, default_value = "127.0.0.1:3000", value_name = "HOST:PORT")]
    upstream: String,
    /// A sample access token from your login system, used to detect its settings; leave it out or write `-` to read
    /// it from standard input
    #[arg(long, requires = "keys", allow_hyphen_values = true)]
    token: Option<String>,
    /// The name of the environment variable with the secret that your login system uses to sign tokens
    #[arg(long, group = "keys", conflicts_with = "scheme", value_name = "NAME")]
    secret_env: Option<String>,
    /// The URL of your provider's OpenID discovery document
    #[arg(long, group = "keys", conflicts_with = "scheme", value_name = "URL")]
    discovery_url: Option<url::Url>,
}

pub fn run(path: &Path, options: &Options) -> Result<(), Failure> {
    let flag = if path == Path::new("gateway.toml") { String::new() } else { format!(" --config {}", path.display()) };
    let keys = match (&options.secret_env, &options.discovery_url) {
        (Some(name), _) => Some(KeySource::SecretVariable(name)),
        (_, Some(url)) => Some(KeySource::Discovery(url)),
        _ => None,
    };
    if let Some(keys) = keys {
        let sample = Sample { token: &read_token(&options.token)?, keys, upstream: &options.upstream, path };
        let fitted = start_runtime(1)?.block_on(sample.fit_config())?;
        write_new(path, &fitted.text)?;
        say(format_args!("The sample token verifies, for the user {}.", printable(&fitted.subject)));
        say(format_args!("Wrote {}. Fill in its commented lines, and then:", path.display()));
        say(format_args!("  tokenward check --connect{flag}\n  tokenward serve{flag}"));
        return Ok(());
    }
    let text = config_text(options);
    Config::parse(Source::new(path.to_owned(), &text))?;
    write_new(path, &text)?;
    let device = if options.scheme == "dual-bound" { " --device-id laptop" } else { "" };
    say(format_args!(
        "Wrote {}. Next:\n  tokenward serve{flag}\n  tokenward token issue alice{device}{flag}   # a first token, in another terminal",
        path.display()
    ));
    Ok(())
}

fn write_new(path: &Path, text: &str) -> Result<(), Failure> {
    let file = OpenOptions::new().write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|cause| match cause.kind() {
        ErrorKind::AlreadyExists => Failure::new(
            format!("{} exists, and was left as it is", path.display()),
            "move it away, or name another file with --config",
        ),
        _ => Failure::new(format!("cannot write {}: {cause}", path.display()), "name another file with --config"),
    })
}

fn config_text(Options { scheme, upstream, .. }: &Options) -> String {
    let renewal = match scheme.as_str() {
        "sliding" => "A response carries X-New-Token when the token is about to expire.",
        "dual" => "Clients exchange their one-time refresh token for new tokens at POST /auth/token.",
        "dual-bound" => "Clients send X-Device-Id, and exchange their one-time refresh token at POST /auth/token.",
        "single-blacklist" => "Clients exchange their token for a new one at POST /auth/renew before it expires.",
        _ => "Clients renew at POST /auth/renew. These tokens cannot be revoked.",
    };
    let upstream = quoted(upstream);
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
