//! A generated app, and the gateway's config for it.

use super::dice::Dice;

/// The life of an access token, in seconds.
pub const TTL: i64 = 300;
/// What an app whose refresh token is in a cookie may write in its place.
pub const PLACEHOLDER: &str = "stored-in-httponly-cookie";

#[derive(Clone, Copy, Debug)]
pub struct Design {
    pub setup: Setup,
    pub access_in: AccessPlace,
    pub refresh_in: Option<RefreshPlace>,
    pub refresh_is_jwt: bool,
    pub rotates: bool,
    pub has_placeholder: bool,
    pub logout_takes: LogoutPlace,
    pub blacklists: bool,
    pub versions: Versions,
    pub password_gives_token: bool,
    pub second_factor: Option<SecondFactor>,
    pub impersonation_has_act: bool,
    /// What every client sends alike.
    pub common: Common,
    pub other_cookies: usize,
    /// The app always answers 200, with its real status in `code`.
    pub has_code: bool,
    pub is_on_redis: bool,
    /// The config has a recheck even if it renews nothing.
    pub has_optional_recheck: bool,
    /// The operator has written a wrong path in `recheck.claims`.
    pub misnames_role: bool,
    /// An auth center vouches for keys that open a WebSocket.
    pub has_api_keys: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// As docs/login-systems.md prescribes.
    Recipe,
    /// Renewal beside a refresh endpoint, no `token_fields` and no `logins`. `check` warns of it, and it must work.
    Guessing,
    /// Only `refresh_relay`, and no sessions.
    Relay,
    /// Renewal with no recheck. It is unsafe, and shows that the run can fail.
    Careless,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessPlace {
    Header,
    Cookie,
    /// The gateway knows only of the header, and the app prefers its cookie.
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RefreshPlace {
    Body,
    Cookie,
    Header,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogoutPlace {
    Usual,
    Path,
    OwnHeader,
}

/// How the app tells a token from before a password change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Versions {
    None,
    Claim,
    IssuedAt,
}

/// What the token that awaits the second factor has for a role.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SecondFactor {
    NoRole,
    PendingRole,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Common {
    Nothing,
    Cookie,
    Basic,
}

impl Design {
    pub fn generate(dice: &mut Dice) -> Self {
        let places = [RefreshPlace::Body, RefreshPlace::Cookie, RefreshPlace::Header];
        let refresh_in = (!dice.one_in(3)).then(|| dice.pick(&places));
        let setups = [Setup::Recipe, Setup::Recipe, Setup::Recipe, Setup::Guessing, Setup::Guessing, Setup::Relay];
        let setup = if refresh_in.is_some() { dice.pick(&setups) } else { Setup::Recipe };
        let renews = setup == Setup::Guessing || refresh_in.is_none();
        let has_cookie_too = !renews && dice.one_in(3);
        let second_factor = dice.pick(&[None, None, Some(SecondFactor::NoRole), Some(SecondFactor::PendingRole)]);
        Self {
            setup,
            access_in: if has_cookie_too {
                AccessPlace::Both
            } else {
                dice.pick(&[AccessPlace::Header, AccessPlace::Cookie])
            },
            refresh_in,
            refresh_is_jwt: dice.one_in(3),
            rotates: !dice.one_in(4),
            has_placeholder: refresh_in == Some(RefreshPlace::Cookie) && dice.one_in(2),
            logout_takes: dice.pick(&[
                LogoutPlace::Usual,
                LogoutPlace::OwnHeader,
                refresh_in.map_or(LogoutPlace::Usual, |_| LogoutPlace::Path),
            ]),
            blacklists: dice.one_in(2),
            versions: dice.pick(&[Versions::None, Versions::Claim, Versions::IssuedAt]),
            password_gives_token: !dice.one_in(3),
            second_factor,
            impersonation_has_act: setup != Setup::Recipe || dice.one_in(2),
            common: dice.pick(&[Common::Nothing, Common::Cookie, Common::Basic]),
            other_cookies: dice.pick(&[0, 0, 3, 40]),
            has_code: dice.one_in(3),
            is_on_redis: dice.one_in(2),
            has_optional_recheck: dice.one_in(3),
            misnames_role: refresh_in.is_none() && second_factor.is_none() && dice.one_in(4),
            has_api_keys: dice.one_in(5),
        }
    }

    pub fn renews(&self) -> bool {
        self.refresh_in.is_none() || matches!(self.setup, Setup::Guessing | Setup::Careless)
    }

    pub fn has_sessions(&self) -> bool {
        self.setup != Setup::Relay
    }

    /// Whether renewal must stop after a reset by link. Otherwise the app goes on saying yes.
    pub fn notices_resets(&self) -> bool {
        self.setup != Setup::Guessing || self.versions != Versions::None
    }

    /// `policy` is the name of the one policy in use.
    pub fn config(&self, policy: &str) -> String {
        let expect = if self.has_code { ", expect = { code = 200 }" } else { "" };
        let access = if self.access_in == AccessPlace::Cookie { "jwt" } else { "access_token" };
        let refresh = match self.refresh_in {
            Some(RefreshPlace::Cookie) => ", refresh = 'jwt-refresh'",
            Some(_) => ", refresh = 'refresh_token'",
            None => "",
        };
        let fields = match self.setup {
            Setup::Recipe => format!(", token_fields = {{ access = '{access}'{refresh} }}"),
            _ => String::new(),
        };
        let route = |path: &str, auth: &str, observe: &str| {
            let job = match (self.setup, observe) {
                (Setup::Relay, "refresh") => ", refresh_relay = true".to_owned(),
                (Setup::Relay, _) => String::new(),
                _ => format!(", observe = '{observe}'{fields}{expect}"),
            };
            format!("{{ path = '{path}', upstream = 'app', auth = '{auth}', exact = {}{job} }},", path == "/password")
        };
        let routes = [
            route("/login", "none", "login"),
            route("/code", "none", "login"),
            self.refresh_in.map(|_| route("/refresh", "none", "refresh")).unwrap_or_default(),
            route("/logout", "none", "logout"),
            route("/password", "required", if self.password_gives_token { "logout-others" } else { "logout-all" }),
        ];
        let renew = if self.renews() { "same-key" } else { "never" };
        let adoption = match self.setup {
            Setup::Recipe => format!(", adopt = '{policy}', renew = '{renew}', logins = 'observed'"),
            Setup::Guessing | Setup::Careless => format!(", adopt = '{policy}', renew = '{renew}'"),
            Setup::Relay => String::new(),
        };
        let is_recipe = self.setup == Setup::Recipe;
        let unchanged = if is_recipe && self.renews() { ", unchanged = ['password_changed_at']" } else { "" };
        let refused = if is_recipe && self.has_code { ", refused = { code = 401 }" } else { "" };
        let role = if self.misnames_role { "data.role" } else { "role" };
        let center = match self.has_api_keys {
            true => "auth_center = { introspection_url = 'http://$APP/introspect', cache_ttl = '1s', timeout = '20s' }",
            false => "",
        };
        let recheck = match self.setup {
            Setup::Careless | Setup::Relay => String::new(),
            Setup::Recipe if !self.renews() && !self.has_optional_recheck => String::new(),
            _ => format!(
                ", recheck = {{ url = 'http://$TWIN/me', timeout = '20s', claims = {{ role = '{role}' }}{unchanged}{expect}{refused} }}"
            ),
        };
        let cookies =
            if self.access_in == AccessPlace::Cookie { "cookies = { name = 'jwt', secure = false }" } else { "" };
        format!(
            "{cookies}
            {center}
            upstreams.sockets.servers = ['$APP']
            upstreams.app.servers = ['$TWIN']
            issuers.app = {{ secret = '$SECRET'{adoption} }}
            policies.{policy} = {{ access_ttl = '{TTL}s'{recheck} }}
            routes = [{} {{ path = '/socket', upstream = 'sockets' }}, {{ path = '/public', upstream = 'app', auth = 'none' }}, {{ path = '/', upstream = 'app' }}]",
            routes.concat()
        )
    }
}
