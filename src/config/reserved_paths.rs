//! The paths that the gateway answers itself, for warning of the routes that they hide.

const BELOW_AUTH_PREFIX: [&str; 11] = [
    "/token",
    "/renew",
    "/logout",
    "/revoke",
    "/introspect",
    "/sessions",
    "/step-up/start",
    "/step-up/verify",
    "/backchannel-logout",
    "/client.js",
    "/verify",
];
const WELL_KNOWN: [&str; 2] = ["/.well-known/jwks.json", "/.well-known/oauth-authorization-server"];

pub fn reserved_paths(auth_prefix: &str) -> Vec<String> {
    let own = BELOW_AUTH_PREFIX.map(|path| format!("{auth_prefix}{path}"));
    own.into_iter().chain(WELL_KNOWN.map(str::to_owned)).collect()
}
