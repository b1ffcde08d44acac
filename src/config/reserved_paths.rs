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
const FOR_SIGN_IN: [&str; 4] = ["/sign-in", "/callback", "/sign-out", "/me"];
const FOR_BOUND_DEVICES: [&str; 2] = ["/device/register", "/device/refresh"];

/// The features whose paths are reserved only while they are in use, so that they hide no route of anyone else.
#[derive(Clone, Copy, Debug, Default)]
pub struct BrowserFeatures {
    pub signs_in: bool,
    pub binds_devices: bool,
}

pub(super) fn reserved_paths(auth_prefix: &str, features: BrowserFeatures) -> Vec<String> {
    let sign_in = FOR_SIGN_IN.into_iter().filter(|_| features.signs_in);
    let devices = FOR_BOUND_DEVICES.into_iter().filter(|_| features.binds_devices);
    let own = BELOW_AUTH_PREFIX.into_iter().chain(sign_in).chain(devices);
    own.map(|path| format!("{auth_prefix}{path}")).chain(WELL_KNOWN.map(str::to_owned)).collect()
}
